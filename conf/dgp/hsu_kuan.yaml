# A nonlinear regression whose usual moment condition has several roots, as in Hsu and Kuan's Table 1.
n: 100
params: {theta: 1.25, x_mean: 0}
draw:
  x: normal(mean=x_mean)
  y: theta**2 * x + theta * x**2 + normal()
roles:
  parameters: {theta: theta}    # parameter: its true value; in the residual, theta is the estimator's
  residual: y - theta**2 * x - theta * x**2
  instruments: [x]              # the conditioning variables
