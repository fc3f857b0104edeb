"""Models: the unknowns that a method estimates, with the normalisations that they need."""
