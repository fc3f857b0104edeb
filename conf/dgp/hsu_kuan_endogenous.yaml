# hsu_kuan with an endogenous regressor, as in their Tables 2, 4 and 5.
n: 100
params: {theta: 1.25, rho: 0.5}
draw:
  x: normal()
  e, v: mvnormal([[1, rho], [rho, 1]])
  z: x + v
  y: theta**2 * z + theta * z**2 + e
roles:
  parameters: {theta: theta}
  residual: y - theta**2 * z - theta * z**2
  instruments: [x]
