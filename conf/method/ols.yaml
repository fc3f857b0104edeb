# Ordinary least squares, with an intercept.
name: ols
