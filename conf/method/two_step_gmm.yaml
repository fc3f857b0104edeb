# Two-step GMM whose first step is a sieve regression, with Wald and J tests.
name: two_step_gmm
sieve: {kind: poly, dim: 5}               # dim counts the constant; or aic, bic, cv
variance: auto                            # follows the design; or robust, cluster, kernel, series
kernel: {kind: quadratic_spectral, bandwidth: andrews}
