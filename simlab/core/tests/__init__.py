"""Tests of hypotheses: from an estimate to a statistic with its law.

`base.py` says what a test is given and must return. Every module of this folder is imported, so a new test registers
itself and changes no other file.

==========================  ===================================================================================
`asymptotic.py`             The tests wald, sqlr, lr and score
`rescaled_sqlr.py`          The test rescaled_sqlr
`null_scores.py`            The test null_scores
`bootstrap.py`              The tests bootstrap_wald, bootstrap_t, bootstrap_full_t, bootstrap_sqlr and
                            bootstrap_score. `resampling.py` draws their weights, by
                            `resampling_kernels.py`, and refits the model
`wild.py`                   The tests wild and wild_cluster
`weak_instruments.py`       The tests anderson_rubin, kleibergen and clr, and their confidence sets.
                            `reduced_form.py` computes their parts
`overidentification.py`     Hansen's J
`shapes.py`                 The nulls that a function is a constant or a line, for any of those tests
`parametric.py`             The null that it belongs to a written family
`restricted.py`             Fits under a null, and the search for the end of an interval
`choice.py`                 The keys that choose among all these
==========================  ===================================================================================
"""

from importlib import import_module
from pkgutil import walk_packages

for _module in walk_packages(__path__, f"{__name__}."):
    import_module(_module.name)
