"""From a case file to a `Case`. `load` is the way in."""
