# A Gaussian copula with two unknown margins on [0, 1], as in Chen (2007, section 2.5).
n: 500
params: {rho: 0.5}
functions:
  f1: (0 <= x <= 1) * (0.5 + x)
  f2: (0 <= x <= 1) * (1.5 - x)
  # The log of the copula's density, at normal scores. It has no role, so the estimator knows it.
  logc(a, b, r): -log(1 - r**2) / 2 - (r**2 * (a**2 + b**2) - 2 * r * a * b) / (2 * (1 - r**2))
draw:
  a, b: mvnormal([[1, rho], [rho, 1]])
  y1: sqrt(0.25 + 2 * normcdf(a)) - 0.5
  y2: 1.5 - sqrt(2.25 - 2 * normcdf(b))
roles:
  density: {y1: f1, y2: f2}
  parameters: {r: rho}
  loglik: log(f1(y1)) + log(f2(y2)) + logc(norminv(cdf(f1, y1)), norminv(cdf(f2, y2)), r)
method:
  sieve: {dim: 4, support: [0, 1]}
  bounds: {r: [-0.99, 0.99]}
  nodes: 6            # enough for these smooth densities; a replication fails if not
  expressions:
    share: cdf(f1, 0.5)
