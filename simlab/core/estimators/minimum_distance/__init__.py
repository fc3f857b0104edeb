"""Penalised sieve minimum distance, `sieve_md`, for residuals that the user writes (Chen and Pouzo 2015).

The model is E[rho(b) | instruments] = 0, for one or several residuals in the finite parameters and the unknown
functions. A regression on the instrument sieve estimates that conditional mean, so the estimate minimises

    |Q' rho(b)|^2 + n lambda b'Kb.

With `smoother=none` the residuals are not projected, which is nonlinear least squares. `weighting` fits again, with
the residuals weighted by their conditional variance.

The search takes Gauss-Newton steps, from the starts that `parts.written_search` chooses. With D = Q'(-d rho / db) at
the estimate, the bread is A = (D'D + n lambda K)^-1 D'. Observation i's influence on a target with the gradient g is

    psi_i = l_i e_i,    l = Q A'g,

summed over the equations.

Files
-----
criterion
    The keys, their checks, the instruments, and the steps of a fit.
indicators
    What changes for a residual with a step, such as ``(y <= h(x)) - gamma``: its smoothing, search and Jacobian.

The criterion itself is `objectives.distance.Nonlinear`, which the tests minimise again. `written.evaluation` gives
the residuals and their exact Jacobian.
"""
