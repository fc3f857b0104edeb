"""From an estimate to the stored columns: standard errors, tests, intervals and bands."""
