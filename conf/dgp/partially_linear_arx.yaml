# Partially linear autoregression: y = phi lag(y) + h(x) + error.
n: 400
burn_in: 200          # periods that are drawn and dropped; lags start at zero
params: {phi: 0.5, rho: 0.5}
functions:
  h: tanh(2 * x)
draw:
  x: 2 * normcdf(ar1(rho)) - 1
  y: phi * lag(y) + h(x) + normal(sd=0.5)
  y_lag: lag(y)       # a lag needs a name to take a role
roles:
  outcome: y
  linear: {y_lag: phi}
  nonparametric: {x: h}
