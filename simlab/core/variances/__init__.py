"""Variances: from each observation's influence on some estimates to their covariance.

`base.py` says what a variance is given and must return. Every module of this folder is imported, so a new variance
registers itself and changes no other file.

=================  ========================================  ==============================
File               `method.variance`                         For
=================  ========================================  ==============================
`robust.py`        robust, hc1, hc2, hc3, conditional        Independent rows
`classical.py`     classical                                 A model that is exactly right
`cluster.py`       cluster                                   Independent clusters
`two_way.py`       cluster                                   Two-way clusters
`kernel.py`        kernel                                    Time series
`panel.py`         kernel                                    Series within units
`series.py`        series                                    Time series
=================  ========================================  ==============================

`satterthwaite.py` gives degrees of freedom to HC2 and CR2.
"""

from importlib import import_module
from pkgutil import walk_packages

for _module in walk_packages(__path__, f"{__name__}."):
    import_module(_module.name)
