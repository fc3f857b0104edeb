# Penalised sieve minimum distance for the residuals in roles.residual.
name: sieve_md
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
instrument_sieve: {kind: poly, dim: auto} # of the excluded instruments: twice the dimension of the sieve
penalty: 0
functional: {kind: point}                 # at the median of the regressor, unless at: is given
weighting: identity                       # or optimal (three steps), continuous
