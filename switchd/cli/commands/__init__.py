"""Each module here is one command: its function `command`, under the name of the file."""
