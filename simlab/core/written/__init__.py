"""Models that the user writes as expressions, with sieves in the place of their unknown functions."""
