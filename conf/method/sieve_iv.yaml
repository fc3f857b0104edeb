# Penalised sieve two-stage least squares.
name: sieve_iv
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
instrument_sieve: {kind: poly, dim: auto} # of the excluded instruments: twice the dimension of the sieve
penalty: 0
functional: {kind: point}                 # at the median of the regressor, unless at: is given
variance: auto                            # follows the design; or robust, cluster, series, ...
