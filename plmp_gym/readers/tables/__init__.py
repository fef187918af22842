"""Reading a user's table of profiles. Start at `profiles`, which puts these stages together:

| stage | modules |
|---|---|
| A file or a DataFrame becomes rows of cells. | `formats`, `sheet` |
| The header and the time column are found. | `table`, `reshape`, `names` |
| Each name in the case is given its column. | `catalog` |
| The data rows become numbers and time stamps. | `body`, `selection`, `numerals`, `timestamps` |
| The stamps become intervals. | `timeline`, `zones` |
| The intervals are averaged to the market's steps. | `resample` |

An `entry` holds the keys that steer them. `samples` reads a column that has no times.
"""
