"""`plmp-gym new`: choosing and writing a user's first case.

`folder` is the way in, and starts a `draft` of the case file from what the user gives. For a meter,
or prices alone, `bus_case` completes it. A `grid_case` needs more choices: what the `columns` hold,
their `matching` to the grid's elements, and the `scales` that the grid can carry.
"""
