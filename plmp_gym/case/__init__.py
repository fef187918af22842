"""The `Case` that everything else uses: a feeder, a germ, demand and costs, as arrays.

`model` has the case itself, and `feeder` its grid. `germ` has the random inputs and their basis,
made of the variables in `distributions`. `weights` holds the demand's coefficients in that basis.
"""
