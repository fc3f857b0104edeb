# Two-stage least squares, with an intercept.
name: tsls
