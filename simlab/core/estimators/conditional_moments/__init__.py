"""Finite parameters from a conditional moment restriction, E[rho(theta) | x] = 0, with no sieve and no first step.

A few instruments may fail to identify theta even though the restriction does. These criteria use so many functions
of x that they cannot. The key `criterion` chooses which one is minimised:

    fourier        the sum over |j| <= order of |mean of rho_i w_j(x_i)|^2, where the w_j are the Fourier
                   coefficients of an exponential function of x (Hsu and Kuan)
    indicators     the mean over j of (mean of rho_i 1{x_i <= x_j})^2 (Dominguez and Lobato 2004)
    least_squares  the mean of rho_i^2
    optimal_iv     (mean of rho_i d rho_i / d theta)^2, with `fourier` to choose among its roots

Under `fourier`, a control, which is an exogenous regressor that enters only linearly, is its own instrument and no
part of x, unless the instruments are just the regressors. `objectives.with_controls` joins the controls to the w_j.

Each but the last is |W rho(theta)|^2, for a J-by-n matrix W that the data fix. The minimum is exact for a residual
that is linear, or a polynomial in its one parameter. Otherwise it is the best that `written.scan` finds.

With X = -d rho / d theta, the estimate solves Z' rho = 0 for the instruments Z = W'WX, and for Z = X under
`optimal_iv`. So observation i's influence is that of an IV estimate,

    psi_i = g' (Z'X)^-1 Z_i e_i.

Files
-----
criterion
    The keys, their checks, and the search.
objectives
    Each criterion's W, the exact minimum of a polynomial, and the influence function.
indicator_kernels
    The compiled sums against the indicators.
"""
