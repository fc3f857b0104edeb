# Partially linear time series regression, as in Chen, Liao and Sun (2012, section 8).
n: 500
params:
  rho: 0.5            # of all six series
  theta: 0            # all four coefficients
functions:
  h: cos(x)
draw:
  x1: ar1(rho)        # Gaussian and stationary, with unit variance
  x2: ar1(rho)
  x3: ar1(rho)
  x4: ar1(rho)
  total: x1 + x2 + x3 + x4
  s: total / sqrt(8) + ar1(rho) / sqrt(2)
  y: theta * total + h(s) + ar1(rho)
roles:
  outcome: y
  linear: {x1: theta, x2: theta, x3: theta, x4: theta}
  nonparametric: {s: h}
method: sieve_ls_series     # sieve_ls with a long-run variance; used unless the command names another
