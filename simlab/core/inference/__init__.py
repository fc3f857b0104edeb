"""From an estimate to the stored columns. This is where the method's variance and tests are called.

==================  ====================================================================
`scalars.py`        The estimates, standard errors and tests of the scalar targets
`curves.py`         A function on its grid, with standard errors and uniform bands
`intervals.py`      Intervals and pointwise bands that invert a test
`first_stage.py`    The strength of the instruments
`few_treated.py`    The default law for a dummy that marks few rows or clusters
`unsupported.py`    Which of all these a sample cannot support, and so are left empty
`undetermined.py`   Which depend on a thin cell of a piecewise sieve, likewise
`corrected.py`      Which tests a bias correction rules out
==================  ====================================================================
"""
