# @package _global_
# Cattaneo, Jansson and Newey (2018): a partially linear model with up to 277 polynomial terms.
title: "Table 1: classical standard errors with many regressors"
source: Cattaneo, Jansson and Newey (2018)
citation: >-
  Matias Cattaneo, Michael Jansson and Whitney Newey (2018), Alternative Asymptotics and the Partially Linear Model with
  Many Regressors, Econometric Theory 34, 277-301.
note: >-
  The design is that of the authors' program (github.com/mdcattaneo/replication-CJN_2018_ET). Their text has no root in g,
  and another spread of x in model 2.
reps: 5000

dgp:
  n: 500
  params:
    model: 1            # 2 makes the regressor heteroskedastic
  functions:
    g(z): exp(sqrt(sum(z**2)))
  draw:
    z: uniform(-1, 1, size=5)
    gz: g(z)
    x: gz + where(model == 2, abs(1 + sum(z)) / sqrt(8 / 3), 1) * normal()
    y: x + gz + normal()
  roles:
    outcome: y
    linear: {x: 1}
    nonparametric: {z: g}
method:
  name: sieve_ls
  sieve: {combine: total}
  variance: classical
  targets: [x]
labels:
  model: {name: model, key: dgp.params.model}
  K:                          # powers below dim, and their products up to product_degree
    name: K
    values:
      6: {method.sieve.dim: 2}
      11: {method.sieve.dim: 3, method.sieve.product_degree: 1}
      21: {method.sieve.dim: 3}
      26: {method.sieve.dim: 4, method.sieve.product_degree: 2}
      56: {method.sieve.dim: 4}
      61: {method.sieve.dim: 5, method.sieve.product_degree: 3}
      126: {method.sieve.dim: 5}
      131: {method.sieve.dim: 6, method.sieve.product_degree: 4}
      252: {method.sieve.dim: 6}
      257: {method.sieve.dim: 7, method.sieve.product_degree: 5}
      262: {method.sieve.dim: 8, method.sieve.product_degree: 5}
      267: {method.sieve.dim: 9, method.sieve.product_degree: 5}
      272: {method.sieve.dim: 10, method.sieve.product_degree: 5}
      277: {method.sieve.dim: 11, method.sieve.product_degree: 5}
sweep:
  model: [1, 2]
  K: [6, 11, 21, 26, 56, 61, 126, 131, 252, 257, 262, 267, 272, 277]

statistics:
  bias: {targets: x, measure: bias, shown: {column: bias}}
  sd: {targets: x, measure: sd, shown: {column: SD}}
  rmse: {targets: x, measure: rmse, shown: {column: RMSE}}
  coverage_n:
    targets: x
    measure: coverage_0.95
    shown: {group: divisor n, column: coverage}
    settings: {method.classical.divisor: n}
  se_n: {targets: x, measure: mean_se, shown: {group: divisor n, column: mean SE}, settings: {method.classical.divisor: n}}
  coverage: {targets: x, measure: coverage_0.95, shown: {group: divisor n - K - 1, column: coverage}}
  se: {targets: x, measure: mean_se, shown: {group: divisor n - K - 1, column: mean SE}}
layout: {rows: [model, K], columns: [group, column]}

published: |
  model,K,statistic,value,replications
  1,6,bias,0.481,5000
  1,6,sd,0.040,5000
  1,6,rmse,0.483,5000
  1,6,coverage_n,0.000,5000
  1,6,coverage,0.000,5000
  1,6,se_n,0.039,5000
  1,6,se,0.039,5000
  1,11,bias,0.001,5000
  1,11,sd,0.045,5000
  1,11,rmse,0.045,5000
  1,11,coverage_n,0.947,5000
  1,11,coverage,0.950,5000
  1,11,se_n,0.045,5000
  1,11,se,0.045,5000
  1,21,bias,0.002,5000
  1,21,sd,0.047,5000
  1,21,rmse,0.047,5000
  1,21,coverage_n,0.939,5000
  1,21,coverage,0.945,5000
  1,21,se_n,0.045,5000
  1,21,se,0.046,5000
  1,26,bias,0.002,5000
  1,26,sd,0.046,5000
  1,26,rmse,0.046,5000
  1,26,coverage_n,0.940,5000
  1,26,coverage,0.947,5000
  1,26,se_n,0.045,5000
  1,26,se,0.046,5000
  1,56,bias,0.002,5000
  1,56,sd,0.047,5000
  1,56,rmse,0.047,5000
  1,56,coverage_n,0.936,5000
  1,56,coverage,0.952,5000
  1,56,se_n,0.045,5000
  1,56,se,0.048,5000
  1,61,bias,0.000,5000
  1,61,sd,0.048,5000
  1,61,rmse,0.048,5000
  1,61,coverage_n,0.935,5000
  1,61,coverage,0.949,5000
  1,61,se_n,0.045,5000
  1,61,se,0.048,5000
  1,126,bias,0.001,5000
  1,126,sd,0.052,5000
  1,126,rmse,0.052,5000
  1,126,coverage_n,0.907,5000
  1,126,coverage,0.947,5000
  1,126,se_n,0.045,5000
  1,126,se,0.052,5000
  1,131,bias,0.000,5000
  1,131,sd,0.052,5000
  1,131,rmse,0.052,5000
  1,131,coverage_n,0.904,5000
  1,131,coverage,0.949,5000
  1,131,se_n,0.045,5000
  1,131,se,0.052,5000
  1,252,bias,0.000,5000
  1,252,sd,0.063,5000
  1,252,rmse,0.063,5000
  1,252,coverage_n,0.841,5000
  1,252,coverage,0.951,5000
  1,252,se_n,0.045,5000
  1,252,se,0.064,5000
  1,257,bias,0.000,5000
  1,257,sd,0.064,5000
  1,257,rmse,0.064,5000
  1,257,coverage_n,0.828,5000
  1,257,coverage,0.947,5000
  1,257,se_n,0.045,5000
  1,257,se,0.064,5000
  1,262,bias,0.000,5000
  1,262,sd,0.064,5000
  1,262,rmse,0.064,5000
  1,262,coverage_n,0.827,5000
  1,262,coverage,0.948,5000
  1,262,se_n,0.045,5000
  1,262,se,0.065,5000
  1,267,bias,0.000,5000
  1,267,sd,0.066,5000
  1,267,rmse,0.066,5000
  1,267,coverage_n,0.821,5000
  1,267,coverage,0.950,5000
  1,267,se_n,0.045,5000
  1,267,se,0.066,5000
  1,272,bias,0.001,5000
  1,272,sd,0.068,5000
  1,272,rmse,0.068,5000
  1,272,coverage_n,0.803,5000
  1,272,coverage,0.946,5000
  1,272,se_n,0.045,5000
  1,272,se,0.067,5000
  1,277,bias,0.000,5000
  1,277,sd,0.067,5000
  1,277,rmse,0.067,5000
  1,277,coverage_n,0.808,5000
  1,277,coverage,0.949,5000
  1,277,se_n,0.045,5000
  1,277,se,0.067,5000
  2,6,bias,0.483,5000
  2,6,sd,0.046,5000
  2,6,rmse,0.485,5000
  2,6,coverage_n,0.000,5000
  2,6,coverage,0.000,5000
  2,6,se_n,0.039,5000
  2,6,se,0.040,5000
  2,11,bias,0.002,5000
  2,11,sd,0.045,5000
  2,11,rmse,0.045,5000
  2,11,coverage_n,0.949,5000
  2,11,coverage,0.953,5000
  2,11,se_n,0.045,5000
  2,11,se,0.046,5000
  2,21,bias,0.001,5000
  2,21,sd,0.046,5000
  2,21,rmse,0.046,5000
  2,21,coverage_n,0.946,5000
  2,21,coverage,0.949,5000
  2,21,se_n,0.045,5000
  2,21,se,0.046,5000
  2,26,bias,0.002,5000
  2,26,sd,0.046,5000
  2,26,rmse,0.046,5000
  2,26,coverage_n,0.947,5000
  2,26,coverage,0.955,5000
  2,26,se_n,0.045,5000
  2,26,se,0.046,5000
  2,56,bias,0.001,5000
  2,56,sd,0.049,5000
  2,56,rmse,0.049,5000
  2,56,coverage_n,0.932,5000
  2,56,coverage,0.950,5000
  2,56,se_n,0.045,5000
  2,56,se,0.048,5000
  2,61,bias,0.001,5000
  2,61,sd,0.049,5000
  2,61,rmse,0.049,5000
  2,61,coverage_n,0.929,5000
  2,61,coverage,0.946,5000
  2,61,se_n,0.045,5000
  2,61,se,0.049,5000
  2,126,bias,0.000,5000
  2,126,sd,0.052,5000
  2,126,rmse,0.052,5000
  2,126,coverage_n,0.914,5000
  2,126,coverage,0.951,5000
  2,126,se_n,0.046,5000
  2,126,se,0.053,5000
  2,131,bias,0.001,5000
  2,131,sd,0.053,5000
  2,131,rmse,0.053,5000
  2,131,coverage_n,0.915,5000
  2,131,coverage,0.952,5000
  2,131,se_n,0.046,5000
  2,131,se,0.054,5000
  2,252,bias,0.000,5000
  2,252,sd,0.068,5000
  2,252,rmse,0.068,5000
  2,252,coverage_n,0.827,5000
  2,252,coverage,0.947,5000
  2,252,se_n,0.048,5000
  2,252,se,0.068,5000
  2,257,bias,0.001,5000
  2,257,sd,0.068,5000
  2,257,rmse,0.068,5000
  2,257,coverage_n,0.829,5000
  2,257,coverage,0.953,5000
  2,257,se_n,0.048,5000
  2,257,se,0.068,5000
  2,262,bias,0.003,5000
  2,262,sd,0.068,5000
  2,262,rmse,0.069,5000
  2,262,coverage_n,0.824,5000
  2,262,coverage,0.953,5000
  2,262,se_n,0.047,5000
  2,262,se,0.069,5000
  2,267,bias,0.000,5000
  2,267,sd,0.070,5000
  2,267,rmse,0.070,5000
  2,267,coverage_n,0.819,5000
  2,267,coverage,0.949,5000
  2,267,se_n,0.048,5000
  2,267,se,0.070,5000
  2,272,bias,0.002,5000
  2,272,sd,0.070,5000
  2,272,rmse,0.070,5000
  2,272,coverage_n,0.819,5000
  2,272,coverage,0.948,5000
  2,272,se_n,0.048,5000
  2,272,se,0.071,5000
  2,277,bias,0.000,5000
  2,277,sd,0.074,5000
  2,277,rmse,0.074,5000
  2,277,coverage_n,0.801,5000
  2,277,coverage,0.943,5000
  2,277,se_n,0.048,5000
  2,277,se,0.072,5000
