# Shape-invariant Engel curves for two goods, with endogenous expenditure, as in Chen (2007, equation 2.4).
n: 1000
params:
  theta: 0.4          # the log equivalence scale of households with d = 1
  b1: 0.05            # and the shifts of their budget shares
  b2: -0.03
functions:
  h: 0.5 - 0.2 * tanh(x)      # theta is identified only if a curve bends
  g: 0.2 + 0.05 * x**2
draw:
  d: bernoulli(0.5)
  w: uniform(-1.5, 1.5)       # log earnings
  v: normal(sd=0.4)
  x: w + v                    # log expenditure
  y1: h(x - theta * d) + b1 * d + 0.05 * v + normal(sd=0.03)
  y2: g(x - theta * d) + b2 * d - 0.05 * v + normal(sd=0.03)
roles:
  nonparametric: {x: [h, g]}
  parameters: {theta: theta, b1: b1, b2: b2}
  residual:
    - y1 - h(x - theta * d) - b1 * d
    - y2 - g(x - theta * d) - b2 * d
  instruments: [w, d]
method:
  sieve: {dim: 6}
  instrument_sieve: {dim: 8, combine: tensor}
