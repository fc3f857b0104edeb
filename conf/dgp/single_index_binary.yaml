# Binary choice with an unknown link: the log odds are h(x1 + beta x2), as in Chen (2007, section 2.5).
n: 1000
params: {beta: 0.5}
functions:
  h: 1.5 * x + 0.5 * sin(2 * x)
draw:
  x1: uniform(-1.5, 1.5)
  x2: uniform(-1.5, 1.5)
  v: x1 + beta * x2   # the true index only places the curve of h; the estimator does not see it
  y: bernoulli(logistic(h(v)))
roles:
  nonparametric: {v: h}
  parameters: {beta: beta}    # h takes the index's scale and origin, so x1 has the coefficient 1
  loglik: y * h(x1 + beta * x2) - softplus(h(x1 + beta * x2))
method:
  sieve: {dim: 6}
