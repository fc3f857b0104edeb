"""Linear sieves: the terms whose combinations stand in for an unknown function.

basis.py
    `Sieve`, the keys of a sieve, and `Basis`, the terms in one variable that every kind builds on.
polynomial.py, spline.py, piecewise.py, fourier.py, wavelet.py
    The kinds. term_kernels.py has their compiled loops, and local.py a sparse form of B-splines.
additive.py
    From those terms to a function of several variables, and to a sum of functions and linear regressors.
undersmoothing.py, corrections.py
    The remedies for a sieve's bias: more terms than a rule chooses, and the terms of a bias correction.
functionals.py
    The numbers that are estimated from a function, such as a point, a derivative or an integral.

A new kind is a subclass of `Basis` in a new file here. Every file is imported, which registers it by its `kind`.
"""

from importlib import import_module
from pkgutil import iter_modules

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
