# The Euler equation of an investor with an unknown external habit h, as in Chen (2007, example 2.3).
n: 1000
params: {delta: 0.95, gamma: 2}     # patience, and curvature
functions:
  h: 1 - 0.5 * exp(-x * (x - 1))    # the habit's share of consumption
draw:
  w: uniform(-1, 1)                 # predicts growth
  growth: 0.3 * lag(growth) + 0.1 * w + normal(sd=0.03)
  c: exp(-growth)                   # consumption today over tomorrow's
  c0: lag(c)
  discount: delta * c**gamma * ((1 - h(c)) / (1 - h(c0)))**(-gamma)
  r: exp(normal(-0.02**2 / 2, 0.02)) / discount    # a gross return
roles:
  nonparametric: {c: h}
  parameters: {delta: delta, gamma: gamma}
  residual: delta * c**gamma * ((1 - h(c)) / (1 - h(c0)))**(-gamma) * r - 1
  instruments: [c0, w]
method:
  sieve: {dim: 3}
  start: {delta: 1, gamma: 1}
  functions:
    h: {anchor: 1, level: 0}        # the scale of 1 - h cancels; the true h is rescaled to agree
  functional: {at: 1.1}
