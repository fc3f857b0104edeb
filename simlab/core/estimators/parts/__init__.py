"""Criteria. Each is a subclass of `Criterion` in a module of this folder, which registers its methods."""
