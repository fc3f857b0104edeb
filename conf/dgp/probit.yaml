# A partially linear probit: the chance that y is 1 is normcdf(b z + h(x)).
n: 1000
params: {beta: 0.5}
functions:
  h: sin(2 * x)
draw:
  x: uniform(-1, 1)
  z: normal()
  y: beta * z + h(x) + normal() > 0
roles:
  nonparametric: {x: h}
  parameters: {b: beta}     # parameter: its true value; in the loglik, b and h are the estimator's
  loglik: lognormcdf((2 * y - 1) * (b * z + h(x)))
method:                     # settings for the method that suits these roles, sieve_m
  tests: [wald, lr]
  expressions:
    chance: normcdf(b + h(0.5))    # at z = 1 and x = 0.5
