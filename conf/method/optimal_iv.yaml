# IV with the residual's gradient as instrument, which must be exogenous.
name: conditional_moments
criterion: optimal_iv
