# Nonparametric quantile IV.
name: sieve_quantile_iv
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
instrument_sieve: {kind: poly, dim: auto} # twice the dimension of the sieve
penalty: 0
quantile: 0.5
functional: {kind: point}                 # at the median of the regressor, unless at: is given
