"""The parts that several estimators share.

system.py
    y, X, Q and the penalty of a regression on a batch, and the checks of their ranks.
instruments.py, exogeneity.py
    The keys that set the instruments, and the rule for which regressors are their own.
penalty.py, weighting.py, shapes.py
    The keys that change a criterion, each with what it does.
correction.py
    The bias corrections that combine two regressions.
dimension_scores.py
    The scores by which ``aic``, ``bic`` and ``cv`` choose a dimension.
written_search.py
    The search for the minimum of a criterion that the user writes.
"""
