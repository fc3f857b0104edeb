# Nonlinear least squares, at its global minimum.
name: conditional_moments
criterion: least_squares
