# Partially linear IV regression: y1 = beta x + h(y2) + error, with y2 endogenous.
n: 500
params:
  beta: 1
  strength: 0.8       # the latent correlation of y2 with the instrument
  endogeneity: 0.5    # and with the error
  sigma: 0.5
functions:
  h: sin(2 * x)
draw:
  a, b, u: mvnormal([[1, strength, endogeneity], [strength, 1, 0], [endogeneity, 0, 1]])
  y2: 2 * normcdf(a) - 1
  w: 2 * normcdf(b) - 1
  x: w / 2 + normal()
  y1: beta * x + h(y2) + sigma * u
roles:
  outcome: y1
  linear: {x: beta}
  nonparametric: {y2: h}
  instruments: [w, x]       # every exogenous variable, the regressor x included
