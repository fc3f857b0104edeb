# sieve_ls weighted by the inverse of an estimated conditional variance.
name: sieve_ls
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
functional: {kind: point}                 # at the median of the regressor, unless at: is given
weighting: optimal
