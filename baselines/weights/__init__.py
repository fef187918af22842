"""The shipped policies, and the file format that holds them."""
