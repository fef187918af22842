"""The fast clearing method. docs/market.md gives an overview.

Each step is a second-order cone program in the units' coefficients. Thousands of steps are solved
as one batch. From the outside in:

| file | job |
|---|---|
| `fast.py` | The entry: cuts a case into chunks of steps, and clears each. |
| `scale.py`, `unknowns.py`, `program.py` | State steps as cone programs, and read the answer. |
| `cones.py` | Those programs, as plain arrays. What follows knows nothing else. |
| `constraint_generation.py` | Finds the few grid limits that each step needs. |
| `newton.py`, `line_search.py` | Maximise the dual function of those limits' multipliers. |
| `dual.py` | The dual function, with its gradient and Hessian. |
| `best_response.py`, `triangle.py` | What each unit does at given multipliers, in closed form. |
| `interior_point.py` | The fallback, Clarabel, for a step that Newton's method leaves open. |
| `infeasibility.py` | Widens the limits of a step that cannot clear. |
"""
