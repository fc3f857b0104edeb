# Weibull durations with unobserved heterogeneity of an unknown law, as in Chen (2007, example 2.1).
n: 1000
params:
  alpha: 1.5          # duration dependence
  beta: 1
  spread: 0           # above 0, the law has no mass points, and alpha and beta have no root-n rate
draw:
  x: normal()
  v: 2 * bernoulli(0.5) - 1 + spread * normal()    # not observed
  t: (exponential() * exp(-beta * x - v))**(1 / alpha)
roles:
  parameters: {alpha: alpha, beta: beta}
  # The mean over u, whose law G is unknown. G holds the intercept.
  loglik: log(expect(alpha * t**(alpha - 1) * exp(beta * x + u - t**alpha * exp(beta * x + u)), u, G))
method:
  sieve: {dim: 2}     # mass points
  start: {alpha: 1}   # exponential durations
