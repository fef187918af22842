"""Reading a user's table of profiles. Start at `profiles`, which puts these stages together:

| stage | modules |
|---|---|
| A file or a DataFrame becomes a sheet of cells. | `formats`, `sheet` |
| The header and the time column are found. | `table`, `reshape`, `names` |
| Each name in the case is given its column. | `catalog` |
| The data rows become numbers and time stamps. | `body`, `numerals`, `timestamps` |
| The stamps become intervals, which the columns are laid on. | `timeline`, `zones`, `series` |
| Gaps are filled, and the columns averaged to the steps. | `resample` |

An `entry` holds the keys that steer them. `samples` reads a column that has no times.
"""
