# Single-index regression, y = h(x1 + beta x2) + error, by sieve least squares, as in Chen (2007, section 2.1).
n: 500
params: {beta: 0.5, sigma: 0.5}
functions:
  h: x + sin(2 * x) / 2
draw:
  x1: uniform(-1.5, 1.5)
  x2: uniform(-1.5, 1.5)
  v: x1 + beta * x2   # the true index only places the curve of h; the estimator does not see it
  y: h(v) + normal(sd=sigma)
roles:
  nonparametric: {v: h}
  parameters: {beta: beta}    # h takes the index's scale and origin, so x1 has the coefficient 1
  loglik: -(y - h(x1 + beta * x2))**2 / 2    # an objective, and no likelihood: use Wald tests, not lr
method:
  sieve: {dim: 8}
