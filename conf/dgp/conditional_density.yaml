# The density of y on [0, 1] given x and d, in proportion to exp(beta d y + g(y, x)), as in Chen (2007, example 2.6).
n: 1000
params: {beta: -1}
functions:
  g(y, x): y * (2.5 + 2 * sin(pi * x / 2))
draw:
  x: uniform(-1, 1)
  d: bernoulli(0.5)
  k: g(1, x) + beta * d
  y: log1p(uniform() * expm1(k)) / k
roles:
  nonparametric: {"y, x": g}    # any function of x alone cancels, so g is set to 0 along y's median
  parameters: {beta: beta}
  loglik: beta * d * y + g(y, x) - log(integral(exp(beta * d * s + g(s, x)), s, 0, 1))
method:
  sieve: {dim: 4}     # for each argument
  nodes: 8
  functional: {at: [0.9, 0.5]}
