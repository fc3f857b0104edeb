# A regression whose intercept and slope vary with d: y = h(d) + g(d) x + error, as in Chen (2007, section 2.1).
n: 500
params: {sigma: 0.5}
functions:
  h: sin(2 * x)
  g: exp(x)
draw:
  d: uniform(-1, 1)
  x: d / 2 + normal()
  y: h(d) + g(d) * x + normal(sd=sigma)
roles:
  nonparametric: {d: [h, g]}  # both levels are identified, so neither function is pinned
  loglik: -(y - h(d) - g(d) * x)**2 / 2    # an objective, and no likelihood: use Wald tests, not lr
method:
  functionals:
    slope: {of: g, at: 0.5}
