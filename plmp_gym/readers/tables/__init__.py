"""The stages of reading a user's table, which `plmp_gym.readers.tables.profiles` puts together.

bytes → rows of cells (`delimited`, `workbook`, `sheet`) → header and data rows (`catalog`, `table`,
`body`) → numbers and times (`numerals`, `dates`, `timestamps`) → even intervals (`zones`,
`timeline`) → the market's steps (`resample`).
"""
