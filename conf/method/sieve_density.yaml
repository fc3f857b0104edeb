# Sieve maximum likelihood for a log-density.
name: sieve_density
form: log
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
functional: {kind: point}                 # at the median of the regressor, unless at: is given
