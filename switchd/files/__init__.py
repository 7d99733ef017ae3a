"""Reading config and secret files, and creating files to write."""
