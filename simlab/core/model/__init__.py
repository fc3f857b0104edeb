"""What a method estimates, apart from the criterion by which it does so.

==================  ================================================================================
`model.py`          The unknowns, with their sieves and normalisations
`dimension.py`      The rules that choose a sieve's dimension in each sample
`targets.py`        The scalars and curves to report
`grids.py`          The points at which a curve is stored
`estimate.py`       What a criterion returns, from which the variances and tests work
`dependence.py`     What dependent rows change in the first-stage F and in the choice of a dimension
==================  ================================================================================
"""
