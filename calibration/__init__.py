"""Size, coverage and standard errors of every method in large samples. See docs/calibration.md."""
