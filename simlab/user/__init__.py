"""Estimators and DGPs that the user writes as plain Python functions. docs/python.md is their manual.

A function passes through four stages, each with its modules.

Loading
    `loading` runs the file that ``FILE.py:FUNCTION`` names.
Naming
    `identity` gives the function the name under which a store knows it, so that an edit is noticed. The name
    is a digest of all that `reach` finds from the function, whose code `bytecode` reads. `origins` tells the
    user's modules, which are looked into, from libraries.
Sending
    `shipping` takes the function to the workers, with the pickler in `pickling`.
Calling
    `estimator` is the method that calls it on each sample, and `returned` turns its results into columns.
    `generators` seeds each call, `filters` records its warnings, and `faults` sorts its exceptions.

What depends on the internals of a library is in `numpy_patch`, `dask_patch` and `cloudpickle_patch`.
"""
