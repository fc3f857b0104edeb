# IV with the residual's gradient as instrument; fourier_cmr chooses among its roots.
name: conditional_moments
criterion: optimal_iv
