"""Private. The estimation core: arrays in, arrays out, and never a true value.

Every array leads with the replication axis R. A variable is ``(R, n)``; a design matrix is ``(R, k, n)``,
one term per row, so that sums over observations run over contiguous memory. One data set is a batch of one.
A replication's result never depends on the others in its batch. docs/notation.md has the symbols.

Each layer imports only those below it.

estimators/
    Each estimator's keys, formula and solver, and the choice of a default.
composed.py
    The method that is made of a model, a criterion, a variance and tests.
panels.py
    What the roles absorb and weights ask of those parts.
inference/
    From an estimate to the stored columns: standard errors, tests, intervals and bands.
tests/
    The tests of hypotheses.
model/
    The unknowns, the targets, and the rules that choose a dimension.
written/
    Models that the user writes as expressions.
variances/, design.py
    Covariances from an estimate's influence; design matrices.
objectives/
    What estimators minimise, and tests minimise again under a null.
method.py
    What every method is given, and what it returns.
within.py
    The transformation that weights a regression's rows, and sweeps out fixed effects.
groups.py
    Replications of a batch that must run apart.
sieves/, numerics/
    Bases and functionals; linear algebra, optimisers and laws.
batch.py, keys.py, roles.py, traits.py
    A batch of samples; a method's keys; the variables' roles; what parts need and offer.
"""
