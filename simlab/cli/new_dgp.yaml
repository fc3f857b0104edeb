# A partially linear IV regression: y = beta z + h(x) + error, with x endogenous.
# Few sieve terms leave a bias, and many add variance.
#
#   simlab sample dgp=NAME
#   simlab run dgp=NAME dgp.n=200,800 method.sieve.dim=3,4,5,6

n: 500

params:                   # numbers, each of which can be swept: dgp.params.beta=0,0.5,1
  beta: 1
  strength: 0.8           # the correlation of x with its instrument
  endogeneity: 0.5        # and with the error
  sigma: 0.5

functions:                # of x; for two arguments write  g(x, z): x * z
  h: sin(3 * x)

# Evaluated in order.
#   draws:      normal(mean, sd)  uniform(low, high)  student_t(df)  chi2(df)  exponential(mean)
#               bernoulli(p)  mvnormal(cov)  ar1(rho)
#   functions:  exp log sqrt abs sin cos tanh logistic normcdf min max where(condition, a, b)
#   the past:   lag(y) and lag(y, 2), after a burn-in of 200 periods if y is stationary
draw:
  a, b, u: mvnormal([[1, strength, endogeneity], [strength, 1, 0], [endogeneity, 0, 1]])
  x: 2 * normcdf(a + 0.5) - 1
  w: 2 * normcdf(b) - 1
  z: normal()
  y: beta * z + h(x) + sigma * u

roles:                    # what the estimator sees; the true values come from here too
  outcome: y
  linear: {z: beta}       # regressor: its true coefficient
  nonparametric: {x: h}   # regressor: its true function
  instruments: [w, z]     # every exogenous variable; leave this out if all regressors are exogenous
