"""`plmp-gym new`: choosing and writing a user's first case.

`folder` is the way in, and `inputs` reads what the user gives. A meter, or prices alone, become a
`bus_case`. A `grid_case` needs more choices: what the `columns` hold, their `matching` to the
grid's elements, and the `scales` that the grid can carry. Both end in a `draft` of the file.
"""
