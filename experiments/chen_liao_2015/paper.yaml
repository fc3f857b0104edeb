source: Chen and Liao (2015)
citation: >-
  Xiaohong Chen and Zhipeng Liao (2015), Sieve semiparametric two-step GMM under weak dependence, Cowles
  Foundation Discussion Paper 2012.

settings:
  dgp: chen_liao_2015
  method: chen_liao_2015
  method.sieve: {kind: trig, dim: aic, support: [0, 1], min_dim: 3}
  method.curve.points: 0
  method.targets: [joint, overidentification]

labels:
  n:
    name: n
    values:
      "200": {dgp.n: 200, method.sieve.max_dim: 21}
      "500": {dgp.n: 500, method.sieve.max_dim: 31}
      "1000": {dgp.n: 1000, method.sieve.max_dim: 41}
  rho: {name: ρ, key: dgp.params.rho}
  eta: {key: dgp.params.eta}
  theta: {key: alternative}   # moving the null by -θ gives the statistics of a sample drawn with θ
  M: {name: M}
  level: {name: α}

statistics:
  wald_reject_{level}:
    targets: joint
    measure: reject_{level}
    shown: {test: Wald}
    settings: &kernel
      method.variance: kernel
      method.curve.sample: true
      method.targets: [x1, x2, x3, x4, joint, overidentification, h]
  j_reject_{level}: {targets: overidentification, measure: "reject_{level}", shown: {test: J}, settings: *kernel}
  f_reject_{level}:
    targets: joint
    measure: reject_{level}
    shown: {test: F}
    settings: &series {method.variance: series, method.series.terms: "2 * {M}"}
  j_series_reject_{level}:
    {targets: overidentification, measure: "reject_{level}", shown: {test: J}, settings: *series}
  imse: {targets: h, measure: sample_imse, shown: {test: IMSE}, settings: *kernel}
  bias: {targets: &all [x1, x2, x3, x4], measure: bias, shown: {test: Bias, measure: Bias}, settings: *kernel}
  variance: {targets: *all, measure: variance, shown: {test: Variance, measure: Variance}, settings: *kernel}
  mse: {targets: *all, measure: mse, shown: {test: MSE, measure: MSE}, settings: *kernel}
  # The curves of the figures
  wald_{level}:
    {targets: joint, measure: "reject_{level}", shown: {test: Wald}, settings: {method.variance: kernel}}
  f{M}_{level}: {targets: joint, measure: "reject_{level}", shown: {test: F}, settings: *series}
  j_{level}:
    targets: overidentification
    measure: reject_{level}
    shown: {test: kernel J}
    settings: {method.variance: kernel}
  j{M}_{level}:
    {targets: overidentification, measure: "reject_{level}", shown: {test: series J}, settings: *series}

departures:
  - name: half the AIC penalty
    text: the first step's criterion charges 2/n for a pair of sine and cosine terms, and not for each term.
    matched: {method.price: 1}
  - name: one-sided long-run variance
    text: the kernel long-run variance doubles each autocovariance, and does not add its transpose.
    exhibits: ["7.1", F.2, unprinted, fig7.1, fig7.2, figF.1, figF.2]
    matched: {method.one_sided: true}

exhibits:
  "7.1":
    title: "Table 7.1: size of the Wald and J tests with a kernel long-run variance"
    layout: {rows: [n, level], columns: [rho, test]}
    note: &misplaced >-
      The printed column for n = 1000 and ρ = 0.75 repeats ρ = 0.5 up to simulation noise, and is compared
      there. The values that it hides are in chen_liao_2015/unprinted.
  "7.2":
    title: "Table 7.2: size of the F and J tests with a series long-run variance"
    layout: {rows: [n, M, level], columns: [rho, test]}
  F.1:
    title: "Table F.1: IMSE of the first step"
    layout: {rows: [n], columns: [rho]}
    note: *misplaced
  F.2:
    title: "Table F.2: the two-step GMM estimator, averaged over its four coefficients"
    layout: {rows: [n, measure], columns: [rho]}
    note: *misplaced
  F.3:
    title: "Table F.3: size of the F and J tests with a series long-run variance, n = 1000"
    layout: {rows: [M, level], columns: [rho, test]}
  unprinted:
    title: Tables 7.1, F.1 and F.2 at n = 1000 and ρ = 0.75, which a misprint hides
    reps: 100000
    designs: {n: 1000, rho: 0.75}
    statistics: [wald_reject_0.1, wald_reject_0.05, wald_reject_0.025, wald_reject_0.0025, j_reject_0.1,
                 j_reject_0.05, j_reject_0.025, j_reject_0.0025, imse, bias, variance, mse]
    layout: {rows: [test, level], columns: [rho]}
  fig7.1: &joint
    title: "Figure 7.1: power of the joint tests, n = 200"
    kind: power
    reps: 10000
    designs: {n: 200, rho: [0.25, 0.5], theta: &thetas [0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5]}
    statistics: [wald_0.05, wald_0.1, f3_0.05, f3_0.1, f5_0.05, f5_0.1, f10_0.05, f10_0.1, f20_0.05, f20_0.1]
    layout: {panels: [rho, level], series: [test, M], x: theta, xlabel: θ}
  fig7.2: &overidentification
    title: "Figure 7.2: power of the overidentification tests, n = 200"
    kind: power
    reps: 10000
    designs: {n: 200, rho: [0.25, 0.5], eta: &etas [0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 1]}
    statistics: [j_0.05, j_0.1, j3_0.05, j3_0.1, j5_0.05, j5_0.1, j10_0.05, j10_0.1, j20_0.05, j20_0.1]
    layout: {panels: [rho, level], series: [test, M], x: eta, xlabel: η}
  figF.1:
    <<: *joint
    title: "Figure F.1: power of the joint tests, n = 500"
    designs: {n: 500, rho: [0.25, 0.5], theta: *thetas}
  figF.2:
    <<: *overidentification
    title: "Figure F.2: power of the overidentification tests, n = 500"
    designs: {n: 500, rho: [0.25, 0.5], eta: *etas}
