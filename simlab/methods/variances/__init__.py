"""Variances. Each is a subclass of `Variance` in a module of this folder, and is found by its `name`."""
