# Nonparametric IV regression, as in Chen and Pouzo (2015, section 7.1).
n: 750
params:
  strength: 0.8       # the latent correlation of the regressor with the instrument
  endogeneity: 0.5    # and with the error
  sigma: 0.76
functions:
  h: 2 * sin(pi * x)
draw:
  a, b, u: mvnormal([[1, strength, endogeneity], [strength, 1, 0], [endogeneity, 0, 1]])
  y2: 2 * normcdf(a / 3) - 1
  w: 2 * normcdf(b / 3) - 1
  y1: h(y2) + sigma * u
roles:
  outcome: y1
  linear: {}
  nonparametric: {y2: h}
  instruments: [w]
