"""Tests. Each is a subclass of `Test` in a module of this folder, and is found by its `name`."""
