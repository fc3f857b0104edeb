source: Hsu and Kuan
citation: >-
  Shih-Hsun Hsu and Chung-Ming Kuan, Consistent parameter estimation for conditional moment restrictions.
  Unless a title says otherwise, each estimate is the best of three local searches, as in the paper.

settings:
  dgp: hsu_kuan
  method: hsu_kuan
  method.standardise: false       # the published map takes X as it is
  method.standard_errors: false   # the printed SE is the estimates' standard deviation

labels:
  n: {name: n, key: dgp.n}
  x_mean: {name: mean of X, key: dgp.params.x_mean}
  rho: {name: ρ, key: dgp.params.rho}
  sigma2: {name: σ², key: dgp.params.sigma2}
  k: {name: K, key: method.order}
  estimator:
    name: estimator
    values:
      nls: {shown: NLS, method.criterion: least_squares}
      dl: {shown: DL, method.criterion: indicators}
      hk: {shown: Fourier, method.criterion: fourier}
      opiv: {shown: OPIV, method.criterion: optimal_iv}

statistics:
  bias: {targets: theta, measure: bias, shown: {column: Bias}}
  bias_pct_change: {targets: theta, measure: bias, change: k, shown: {column: Bias (+%)}}
  se: {targets: theta, measure: sd, shown: {column: SE}}
  se_pct_change: {targets: theta, measure: sd, change: k, shown: {column: SE (+%)}}
  mse: {targets: theta, measure: mse, shown: {column: MSE}}
  mse_pct_change: {targets: theta, measure: mse, change: k, shown: {column: MSE (+%)}}

departures:
  - name: X uniform on (-0.5, 0.5)
    text: X is uniform on (-0.5, 0.5), and not on (-1, 1).
    exhibits: ["3", 3-global]
    matched: {dgp.params.reach: 0.5}
  - name: logistic map of a bounded X
    text: the Fourier coefficients take the logistic map of X although X is bounded.
    exhibits: ["3", 3-global]
    stated: {method.mapping: none}

exhibits:
  "1":
    title: "Table 1: an exogenous regressor"
    layout: &by_mean {rows: [n, estimator], columns: [x_mean, column]}
    why:
      x_mean=1;estimator=opiv: >-
        With a mean of 1, OPIV's criterion has three exact zeros, and rounding in the search picks among them.
        These cells describe the optimiser, and not the estimator.
      ".": &rare >-
        A few samples in which all three searches miss the minimum dominate these measures, so they vary more
        between runs than their standard errors say.
  "2":
    title: "Table 2: an endogenous regressor"
    settings: &endogenous {dgp: hsu_kuan_endogenous}
    layout: {rows: [rho, estimator], columns: [n, column]}
    why: {".": *rare}
  "3":
    title: "Table 3: other error variances"
    settings: {dgp: hsu_kuan_uniform}
    layout: &by_variance {rows: [sigma2, estimator], columns: [n, column]}
    why: {".": *rare}
  "4":
    title: "Table 4: the number of Fourier coefficients, ρ = 0.5"
    settings: *endogenous
    layout: &by_order {rows: [n, estimator, k], columns: [column]}
    why: {".": *rare}
  "5":
    title: "Table 5: the number of Fourier coefficients, ρ = 0.9"
    settings: *endogenous
    layout: *by_order
    why:
      n=100;rho=0.9;estimator=hk: >-
        At n = 100 the printed rows fit one failed search among 5,000, with an estimate near -4. Table 2 prints
        an SE of 0.0370 for the same design.
      ".": *rare
  1-global:
    title: Table 1 under the global minimiser
    like: "1"
    settings: {method.name: conditional_moments}
    layout: *by_mean
    note: Of OPIV's exact zeros, the one with the lowest Fourier criterion is taken.
  3-global:
    title: Table 3 under the global minimiser
    like: "3"
    settings: {dgp: hsu_kuan_uniform, method.name: conditional_moments}
    layout: *by_variance
