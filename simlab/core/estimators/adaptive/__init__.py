"""Methods that choose a dimension in each sample, and then run another method as if it had been given.

lepski.py
    Chen, Christensen and Kankanala's rule for one sample: the candidates, the test, and the bands' critical values.
method.py
    ``method.sieve.dim=adaptive``, the method around that rule.
fit_rule.py
    ``method.sieve.dim=fit``, the rule by which a fit of real data chooses its sieve.
chosen.py
    The replications that have chosen one dimension.
"""
