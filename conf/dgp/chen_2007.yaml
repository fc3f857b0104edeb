# Partially additive IV regression, as in Chen (2007, section 2.4).
n: 1000
params:
  r: 0.9              # the endogeneity of y2
  beta: 1
functions:
  h1: logistic(x)
  h2: log1p(x)
draw:
  x1: uniform()
  x2: uniform()
  x3: uniform()
  u: normal(sd=sqrt((x1**2 + x2**2 + x3**2) / 3))
  y2: x1 + x2 + x3 + r * u + normal(sd=sqrt(0.1))
  y1: beta * x1 + h1(y2) + h2(x2) + u
roles:
  outcome: y1
  linear: {x1: beta}
  nonparametric: {y2: h1, x2: h2}
  instruments: [x1, x2, x3]
