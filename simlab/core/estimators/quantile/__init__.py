"""Sieve quantile regression and quantile IV."""
