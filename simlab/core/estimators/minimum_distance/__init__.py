"""Sieve minimum distance for written residuals."""
