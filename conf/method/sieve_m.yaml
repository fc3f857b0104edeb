# Sieve M-estimation: the maximum of the likelihood or other objective in roles.loglik.
name: sieve_m
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
penalty: 0
functional: {kind: point}                 # at the median of the regressor, unless at: is given
