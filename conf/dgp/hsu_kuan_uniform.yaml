# hsu_kuan with a uniform regressor and any error variance, as in their Table 3.
n: 100
params: {theta: 1.25, sigma2: 1, reach: 1}
draw:
  x: uniform(-reach, reach)
  y: theta**2 * x + theta * x**2 + normal(sd=sqrt(sigma2))
roles:
  parameters: {theta: theta}
  residual: y - theta**2 * x - theta * x**2
  instruments: [x]
