source: Chen and Pouzo (2015)
citation: >-
  Xiaohong Chen and Demian Pouzo (2015), Sieve Wald and QLR inferences on semi/nonparametric conditional
  moment models. The tests are of h(0) in samples of 750.

settings:
  dgp: npiv
  method: sieve_iv
  method.functional.at: 0
  method.roughness.over: [-1, 1]
  method.targets: [functional]

labels:
  q:
    name: q
    values:
      pol{J}: {shown: "Pol({J})", method.sieve.dim: "{J}"}
      pspline{D}_{K}:
        shown: P-Spline({D}, {K})
        method.sieve.kind: spline
        method.sieve.degree: "{D}"
        method.sieve.dim: "{D} + {K} + 1"
  p:
    name: p
    values:
      pol{J}: {shown: "Pol({J})", method.instrument_sieve.dim: "{J}"}
      pspline{D}_{K}:
        shown: P-Spline({D}, {K})
        method.instrument_sieve.kind: spline
        method.instrument_sieve.degree: "{D}"
        method.instrument_sieve.dim: "{D} + {K} + 1"
  lambda: {name: λ, key: method.penalty}
  r:
    values:
      "{r}": {alternative: "-{r} / sqrt(n)"}
  functional:
    values:
      linear: {shown: h(0)}
      nonlinear: {shown: exp(h(0)), method.functional.transform: exp(x)}

statistics:
  sqlr_reject_{level}: {measure: "sqlr_reject_{level}", shown: {test: SQLR}}
  bootstrap_reject_{level}: {measure: "bootstrap_sqlr_reject_{level}", shown: {test: bootstrap SQLR}}
  med_rel_err_v1: {measure: median_variance_error, shown: {group: Med_MC, test: V₁}}
  med_rel_err_v2:
    measure: median_variance_error
    shown: {group: Med_MC, test: V₂}
    settings: {method.variance: conditional}
  t1_reject_{level}: {measure: "reject_{level}", shown: {group: "size at {level}", test: t₁}}
  t2_reject_{level}:
    measure: reject_{level}
    shown: {group: "size at {level}", test: t₂}
    settings: {method.variance: conditional}

names:
  q: {math: 'q^{k(n)}'}
  p: {math: 'p^{J_n}'}
  lambda: {math: \lambda_n}
  level: {math: \alpha}
  Med_MC: {math: '\mathrm{Med}_{MC}'}
  V₁: {math: \widehat V_1}
  V₂: {math: \widehat V_2}
  t₁: {math: \hat t_1}
  t₂: {math: \hat t_2}

departures:
  - name: even knots
    text: spline knots are evenly spaced over the sample's range, and not at its quantiles.
    exhibits: ["7.1", "7.2", "7.3", fig7.I]
    stated: {method.sieve.knots: quantile, method.instrument_sieve.knots: quantile}
  - name: penalty inside the variance
    text: the sieve variance keeps the penalty in the matrix that it inverts.
    exhibits: ["7.2", "7.3", fig7.II]
    stated: {method.penalty_in_variance: false}

exhibits:
  "7.1":
    title: "Table 7.1: size of the SQLR test in NPQIV"
    settings: {dgp: npqiv, method: sieve_quantile_iv, method.tests: [sqlr], method.standard_errors: false}
    layout: {rows: [q, p, lambda], columns: [level]}
    why:
      q=pol6;p=pol7;lambda=1e-3: >-
        In the Pol(6), Pol(7) rows the printed size jumps to .133 at the largest penalty. No minimiser of
        this criterion that was tried comes near it.
      ".": >-
        The paper does not say how it minimised a step function. simlab smooths the indicator, and the size
        moves by about .01 between minimisers.
  "7.2":
    title: "Table 7.2: sieve variances and t tests of h(0) in NPIV"
    layout: {rows: [q, p], columns: [group, test]}
    why:
      med_rel_err: >-
        Every median is relative to a Monte Carlo variance from the same samples, so a column's cells run high
        or low together.
  "7.3":
    title: "Table 7.3: sieve variances and t tests of exp(h(0)) in NPIV"
    settings: {method.functional.transform: exp(x)}
    layout: {rows: [q, p], columns: [group, test]}
    note: >-
      The medians run about .01 above print, and more replications do not close the gap. The delta method
      multiplies the variance by the square of exp(h(0)); the printed medians fit that factor unsquared.
      simlab keeps the correct formula.
    why:
      med_rel_err: The printed medians fit a delta method without its square.
      reject: The rows share their samples, so chance moves their rejection rates together.
  fig7.I:
    title: "Figure 7.I: power of SQLR and its bootstrap against h(0) = r"
    kind: power
    reps: 1000
    settings:
      dgp: npqiv
      method: sieve_quantile_iv
      method.tests: [sqlr, bootstrap_sqlr]
      method.bootstrap.draws: 500
      method.standard_errors: false
    designs: {q: pspline3_2, p: pol10, lambda: 1e-5, r: [0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8]}
    statistics: [sqlr_reject_0.01, bootstrap_reject_0.01, sqlr_reject_0.05, bootstrap_reject_0.05]
    layout: {panels: [level], series: [test], x: r, xlabel: {math: 'r \sqrt{n}'}}
  fig7.II:
    title: "Figure 7.II: QQ plots of the sieve t statistics, with Pol(4) and Pol(16)"
    kind: qq
    reps: 5000
    designs: {q: pol4, p: pol16, lambda: 1e-5, functional: [linear, nonlinear]}
    statistics: [t1_reject_0.05, t2_reject_0.05]
    layout: {panels: [functional, test]}
  engel:
    title: "Figure 7.III: the median Engel curve for food, with pointwise SQLR bands"
    kind: fit
    settings:
      method: sieve_quantile_iv
      outcome: food
      nonparametric: logexp
      instruments: logwages
      where: nkids == 0
      method.sieve.dim: 4
      method.instrument_sieve.dim: 6
      method.penalty: 5e-4
      method.tests: [sqlr]
      method.intervals: sqlr
      method.shape_tests: [linearity, constancy]
    layout: {xlabel: log total expenditure, ylabel: budget share of food}
    note: >-
      The paper reports an SQLR of about 38 for linearity. That does not reproduce: a straight line fits
      almost as well as the cubic. The test of a constant curve is nearer to it.
