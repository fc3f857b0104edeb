"""Plain NumPy and SciPy versions of the estimators in five papers, one sample at a time.

They are the oracle in the tests and the baseline in the speed comparisons, so they follow the formulas
directly and never import simlab. A sample is a dict of one-dimensional arrays.

They are written as a careful user would: no Python loop runs over observations or lags, nested candidates come
from one QR, and the rows of a table that share a sample also share its bases and their factors.
"""
