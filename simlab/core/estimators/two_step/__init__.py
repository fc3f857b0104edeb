"""Two-step GMM with a sieve first step, `two_step_gmm` (Chen and Liao 2015).

The first step is any sieve method. It estimates the unknown functions, with the coefficients b. The second has J
moments m_i(theta, b) for p finite parameters: the role `moments`, or else the instruments times a residual. With
mbar their mean, at the first step's estimate, it minimises

    mbar(theta)' W mbar(theta)

twice. The first W is the inverse of the instruments' second moments; written moments take their own. The second is
the inverse of the variance of the scores,

    s_i = m_i + n (d mbar / db) (observation i's influence on b),

in which the last term allows for the first step. That variance is `method.variance`, and so may be a long-run one.
With G = -d mbar / d theta, observation i's influence on a target with the gradient g is

    psi_i = g' (G'WG)^-1 G'W s_i / n,

and Hansen's J is n times the second minimum. Linear moments are solved exactly, and others by Gauss-Newton steps.

Without an unknown function there is no b, the scores are the moments, and this is Hansen's (1982) two-step GMM.

Files
-----
method
    The keys, their checks, and the targets with their covariances.
first_step
    Which sieve method is the first step, and the keys that reach it.
second_step
    From the roles and the first step's estimate to the moments on a batch.
moments
    Four kinds of moments, each with its derivatives and its search: linear, smooth, with steps, and with a first step
    that moves with theta.
gmm
    The formulas above: the two minima, the scores, the covariance and J.
"""
