"""The stages of reading a user's table, which `plmp_gym.readers.tables.profiles` puts together.

bytes → rows of cells (`delimited`, `workbook`, `frames`, `sheet`) → header and data rows
(`catalog`, `time_parts`, `table`, `names`, `headings`, `day_rows`) → numbers and times (`body`,
`numerals`, `dates`, `timestamps`, `selection`) → one run of time (`joining`) → intervals (`zones`,
`spacing`, `timeline`) → the market's steps (`resample`). An `entry` holds the keys that steer them.
"""
