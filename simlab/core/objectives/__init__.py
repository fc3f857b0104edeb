"""What estimators minimise, as functions of the coefficients. Tests refit them under a null."""
