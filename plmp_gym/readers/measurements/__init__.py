"""From measured columns to forecasts, and to the germ variables that their errors become.

A load or a plant gets a forecast with a bias and a scale (`forecasts`). The standardised errors of
all columns become uncorrelated variables (`components`), and `fit` puts the two together. The
upstream real-time price has a model of its own (`prices`).
"""
