"""What estimators minimise, as functions of the coefficients. Tests refit them under a null.

distance.py
    Penalised sieve minimum distance, for linear and for general residuals.
weighted.py, smoothers.py
    The same with efficient weights; and with a conditional mean that is no projection.
likelihood.py
    An M-estimator, with its search and its influence.
density.py
    The two sieves for a density.
"""
