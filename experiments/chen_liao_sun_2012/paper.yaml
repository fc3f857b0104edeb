source: Chen, Liao and Sun (2012)
citation: >-
  Xiaohong Chen, Zhipeng Liao and Yixiao Sun (2012), Sieve inference on semi-nonparametric time series
  models, cemmap working paper CWP06/12.

settings:
  dgp: ar1_regressors
  method: sieve_ls_series
  method.sieve: {dim: aic, mapping: logistic, standardise: false, support: [0, 1]}
  method.sieve.design_effect: false   # the paper's AIC takes the observations as independent

labels:
  n: {name: n, key: dgp.n}
  rho: {name: ρ, key: dgp.params.rho}
  basis:
    name: basis
    values:
      trig: {method.sieve.kind: trig, method.sieve.min_dim: 3, method.sieve.max_dim: 21}
      spline: {method.sieve.kind: spline, method.sieve.min_dim: 5, method.sieve.max_dim: 14}
  j:
    name: j
    values:
      "1": {method.joint: [x1]}
      "2": {method.joint: [x1, x2]}
      "3": {method.joint: [x1, x2, x3]}
      "4": {method.joint: [x1, x2, x3, x4]}

statistics:
  f_reject_{level}: {targets: joint, measure: "reject_{level}", shown: {test: F}}
  chi2_reject_{level}: {targets: joint, measure: "wald_chi2_reject_{level}", shown: {test: χ²}}
  # The curves of the figures
  f_{level}: {targets: h, measure: "reject_{level}", shown: {test: pre-asymptotic F}}
  chi2_{level}: {targets: h, measure: "wald_chi2_reject_{level}", shown: {test: pre-asymptotic χ²}}
  asymptotic_{level}:
    targets: h
    measure: reject_{level}
    shown: {test: asymptotic χ²}
    settings: {method.variance: robust}

departures:
  - name: F critical value at M/2
    text: the F test takes its critical value at M/2 terms, with the statistic unchanged. No theory supports this.
    basis: fitted
    exhibits: ["8.1"]
    matched: {method.name: chen_liao_sun_2012}

exhibits:
  "8.1":
    title: "Table 8.1: size of the 5% F and χ² tests of j coefficients"
    settings: {method.targets: [joint]}
    layout: {rows: [n, basis, rho], columns: [j, test]}
    note: >-
      Each printed block is transposed: its rows behave as j and its columns as ρ. The table keeps the printed
      labels, and each cell off the diagonal is compared at its mirror image.
    why:
      f_reject: >-
        The authors' F rule is unknown. The fitted one falls short of print where n is small and j and ρ are
        large.
  fig8.1: &pointwise
    title: "Figure 8.1: size of the 5% tests of h(x), trigonometric sieve, n = 100"
    kind: pointwise
    reps: 10000
    settings: {method.targets: [h], method.curve: {points: 25, over: [-2, 2], bands: pointwise}}
    designs: {n: 100, basis: trig, rho: &rhos [0, 0.25, 0.5, 0.75]}
    statistics: [f_0.05, chi2_0.05, asymptotic_0.05]
    layout: {panels: [rho], series: [test], xlabel: "s, where x = logistic(s)"}
  fig8.2:
    <<: *pointwise
    title: "Figure 8.2: size of the 5% tests of h(x), spline sieve, n = 100"
    designs: {n: 100, basis: spline, rho: *rhos}
  fig8.3:
    <<: *pointwise
    title: "Figure 8.3: size of the 5% tests of h(x), trigonometric sieve, n = 500"
    designs: {n: 500, basis: trig, rho: *rhos}
  fig8.4:
    <<: *pointwise
    title: "Figure 8.4: size of the 5% tests of h(x), spline sieve, n = 500"
    designs: {n: 500, basis: spline, rho: *rhos}
  fig10.1:
    title: "Figure 10.1: the delta function of a sine sieve with k terms"
    kind: delta
    layout: {basis: sine, centre: 0.5, over: [0, 1], k: &ks [10, 20, 50]}
  fig10.2:
    title: "Figure 10.2: the delta function of a cubic spline with k knots"
    kind: delta
    layout: {basis: spline, centre: 0.5, over: [0, 1], k: *ks, terms_beyond_k: 4}
  fig10.3:
    title: "Figure 10.3: the delta function of k Legendre polynomials"
    kind: delta
    layout: {basis: legendre, centre: 0, over: [-1, 1], k: *ks}
  fig10.4:
    title: "Figure 10.4: the delta function of k Hermite functions"
    kind: delta
    layout: {basis: hermite, centre: 0, over: [-4, 4], limits: [-16, 16], k: *ks}
