# Nonlinear least squares, from a scan of its parameters on the scales of the data.
name: conditional_moments
criterion: least_squares
