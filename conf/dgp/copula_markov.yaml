# A Markov chain with a Gaussian copula and an unknown margin, as in Chen, Liao and Sun (2012, example 2.2).
n: 500
params: {rho: 0.5}
functions:
  f: (0 <= x <= 1) * (0.5 + x)
  # The log of the copula's density, at normal scores. It has no role, so the estimator knows it.
  logc(a, b, r): -log(1 - r**2) / 2 - (r**2 * (a**2 + b**2) - 2 * r * a * b) / (2 * (1 - r**2))
draw:
  y: sqrt(0.25 + 2 * normcdf(ar1(rho))) - 0.5
  y0: lag(y)
roles:
  density: {y: f}
  parameters: {r: rho}
  # The density of y given its last value. The default long-run variance also holds for a wrong copula.
  loglik: log(f(y)) + logc(norminv(cdf(f, y0)), norminv(cdf(f, y)), r)
method:
  sieve: {dim: 4, support: [0, 1]}
  bounds: {r: [-0.99, 0.99]}
  nodes: 6            # enough for this smooth density; a replication fails if not
  expressions:
    share: cdf(f, 0.5)
