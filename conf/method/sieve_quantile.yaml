# Sieve quantile regression.
name: sieve_quantile
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
penalty: 0
quantile: 0.5
functional: {kind: point}                 # at the median of the regressor, unless at: is given
