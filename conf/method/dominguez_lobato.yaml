# Dominguez and Lobato's indicator estimator for a conditional moment restriction.
name: conditional_moments
criterion: indicators
