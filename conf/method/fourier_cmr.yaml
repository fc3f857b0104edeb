# Hsu and Kuan's Fourier-coefficient estimator for a conditional moment restriction.
name: conditional_moments
criterion: fourier
order: 5            # the coefficients -5 to 5
