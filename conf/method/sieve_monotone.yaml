# sieve_ls with an increasing quadratic spline; or set method.shape=decreasing.
name: sieve_ls
sieve: {kind: spline, degree: 2, dim: 6, knots: quantile}
functional: {kind: point}                 # at the median of the regressor, unless at: is given
shape: increasing
