"""Linear algebra, optimisers and laws, for a batch of replications. Nothing here knows of sieves.

linalg.py, fit.py, clusters.py
    Products and orthonormal bases; an estimate's linear representation; sums within clusters.
effects.py
    The regression on fixed effects, without their dummies.
gauss_newton.py, newton.py, scan.py, runaways.py
    Searches for a minimum: of a sum of squares, of any smooth criterion, and among several. The last tells a false one.
selection.py
    The sums of squares and the folds by which a dimension is chosen.
laws.py, multipliers.py, sample_quantiles.py
    The laws of test statistics, the bootstrap's random multipliers, and quantiles of samples.
lag_windows.py, fixed_b.py
    The kernels of long-run variances, and the law of the tests that use them.
quadrature.py, differences.py, trigonometry.py
    Integrals and derivatives of known functions, and quick cosines and sines.
kernels.py, matrix_kernels.py, numba_cache.py
    The loops that Numba compiles.
"""
