"""Reading the user's files into a `Case`: the case file, its grid and its tables."""
