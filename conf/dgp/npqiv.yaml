# Nonparametric quantile IV, as in Chen and Pouzo (2015, section 7.1): npiv with a uniform error.
n: 750
params:
  strength: 0.8       # the latent correlation of the regressor with the instrument
  endogeneity: 0.5    # and with the error
functions:
  h: 2 * sin(pi * x)  # the median curve; at another method.quantile, the true value moves by the error's
draw:
  a, b, u: mvnormal([[1, strength, endogeneity], [strength, 1, 0], [endogeneity, 0, 1]])
  y2: 2 * normcdf(a / 3) - 1
  w: 2 * normcdf(b / 3) - 1
  y1: h(y2) + 2 * normcdf(u) - 1
roles:
  outcome: y1
  nonparametric: {y2: h}
  instruments: [w]
method: sieve_quantile_iv   # used unless the command names another
