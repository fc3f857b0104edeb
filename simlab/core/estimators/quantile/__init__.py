"""Estimators of a conditional quantile that is partially linear and additive.

Each estimator's file has its keys, its formula, its search and its standard errors.

check_function.py
    ``sieve_quantile``: quantile regression, which minimises the check function exactly.
iv.py
    ``sieve_quantile_iv``: quantile IV, which minimises a distance with a smoothed indicator.
density.py
    What both need of the error's density at the quantile: its scale, its kernel estimate, and the mass points at
    which there is none.
search.py
    Where both searches start, and how one that runs away from the data is brought back.
check_kernels.py, iv_kernels.py
    The compiled loops of the two searches: an interior point method, and Gauss-Newton steps.

The regressors X, the instruments Z and the penalty are those of the mean, which ../sieve_regression.py describes.
No step depends on a moment of the error: scales come from its quantiles, and starts from a winsorised outcome.
``sieve_md`` also uses density.py and search.py, for a written residual that holds a step.
"""
