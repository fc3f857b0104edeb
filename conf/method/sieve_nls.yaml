# Nonlinear sieve least squares for roles.residual, with no projection; weighting=optimal makes it GLS.
name: sieve_md
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
functional: {kind: point}                 # at the median of the regressor, unless at: is given
smoother: none
