"""From measured columns to a forecast, and to the germ variables that its errors become.

measurements → a forecast, its bias and its scale (`forecasts`) → standardised errors →
uncorrelated variables (`components`). `fit` puts the two together.
"""
