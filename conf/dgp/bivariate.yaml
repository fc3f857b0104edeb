# An additive regression with one function of two variables and one of a third.
n: 1000
functions:
  g(x, z): x * z + z**2
  h: exp(x)
draw:
  x1: uniform(-1, 1)
  x2: uniform(-1, 1)
  x3: uniform(-1, 1)
  y: g(x1, x2) + h(x3) + normal(sd=0.5)
roles:
  outcome: y
  nonparametric:
    x1, x2: g         # estimated by a tensor product
    x3: h             # set to zero at the median of x3, since g has the constant
