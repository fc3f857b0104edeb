# A density to estimate: a mixture of two normal laws.
n: 1000
params: {weight: 0.3, shift: 2}
functions:
  f: (1 - weight) * normpdf(x) + weight * normpdf(x - shift)
draw:
  y: normal() + shift * bernoulli(weight)
roles:
  density: {y: f}
