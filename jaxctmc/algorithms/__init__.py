"""A file or a folder for each method, and the registry that lists them."""
