# A partially linear regression on a function of three variables, by a sigmoid network, as in Chen (2007, section 2.3.3).
n: 500
params: {beta: 1, sigma: 0.5}
functions:
  g(a, b, c): 2 * normcdf(2 * a + b - c) + tanh(b + 2 * c)
draw:
  x: uniform(-1, 1, size=3)
  z: x[1] / 2 + normal()
  y: beta * z + g(x[1], x[2], x[3]) + normal(sd=sigma)
roles:
  outcome: y
  linear: {z: beta}
  nonparametric: {x: g}
method:
  sieve: {kind: sigmoid, dim: 3}    # a constant and two units: 11 coefficients, where a cubic tensor has 64
