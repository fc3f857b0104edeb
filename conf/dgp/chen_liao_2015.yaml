# Two-step GMM with dependent data, as in Chen and Liao (2015, section 7).
n: 200
burn_in: 10
params:
  rho: 0.25           # of all seven series
  theta: 0            # all four coefficients
  eta: 0              # other values make two instruments invalid
functions:
  h: (x * log1p(x))**2 + exp(x)
draw:
  e1: ar1(rho, start=0)
  e2: ar1(rho, start=0)
  e3: ar1(rho, start=0)
  e4: ar1(rho, start=0)
  e5: ar1(rho, start=0)
  u: ar1(rho, start=0)
  v: ar1(rho, start=0)
  x: logistic((e1 + e2 + e3 + e4) / sqrt(8) + e5 / sqrt(2))
  x1: e1
  x2: e2
  x3: ((e1 + e2) * e4 + e3 + v) / 4
  x4: ((e1 + e2) * e3 + e4 + v) / 4
  d3: e3 + eta * v
  d4: e1 * e4
  d5: e4 + eta * v
  d6: e1 * e3
  hx: h(x)
  y1: hx + u
  y2: theta * (x1 + x2 + x3 + x4) + hx + v
roles:
  first_step: {outcome: y1}   # the regression that estimates h
  outcome: y2
  linear: {x1: theta, x2: theta, x3: theta, x4: theta}
  nonparametric: {x: h}
  instruments: [x1, x2, d3, d4, d5, d6]
