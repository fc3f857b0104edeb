# Sieve least squares for a partially linear, additive regression.
name: sieve_ls
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
penalty: 0
functional: {kind: point}                 # at the median of the regressor, unless at: is given
variance: auto                            # follows the design; or robust, cluster, series, ...
