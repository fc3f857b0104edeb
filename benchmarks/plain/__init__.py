"""Plain NumPy and SciPy versions of the estimators in five papers, one sample at a time.

They are the oracle in the tests and the baseline in the speed comparisons, so they follow the formulas
directly and never import simlab. A sample is a dict of one-dimensional arrays.
"""
