"""The scheduling rules, one to a file, and the registry that names them."""
