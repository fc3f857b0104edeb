# Maximum likelihood for a density in the Hermite (SNP) sieve.
name: sieve_density
form: snp
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
functional: {kind: point}                 # at the median of the regressor, unless at: is given
