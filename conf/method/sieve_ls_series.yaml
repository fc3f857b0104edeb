# sieve_ls for time series: an orthonormal-series long-run variance, with t and F tests.
name: sieve_ls
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
penalty: 0
functional: {kind: point}                 # at the median of the regressor, unless at: is given
variance: series
series: {terms: cpe}
