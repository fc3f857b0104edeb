source: Chen (2007)
citation: >-
  Xiaohong Chen (2007), Large sample sieve estimation of semi-nonparametric models, Handbook of Econometrics,
  volume 6B, section 2.4.

settings:
  dgp: chen_2007
  method: sieve_iv
  method.profile: true
  method.standard_errors: false   # the printed SE is the estimates' standard deviation
  method.sieve: {kind: spline, degree: 2, knots: quantile}
  method.functions.h2: {anchor: 0.5, level: log(1.5), sieve: {kind: spline, degree: 2, knots: quantile}}
  method.roughness.orders: [2]
  method.curve.points: 201
  method.targets: [x1, h1, h2]
  # The span of the chapter's 26 instruments. Centred powers, and truncation towards the nearer end, keep
  # them well conditioned.
  method.instrument_terms: [
    1,
    x1, (x1 - 0.5)**2, (x1 - 0.5)**3, (x1 - 0.5)**4, "max(x1 - 0.5, 0)**4",
    x2, (x2 - 0.5)**2, (x2 - 0.5)**3, (x2 - 0.5)**4, "max(x2 - 0.5, 0)**4",
    x3, (x3 - 0.5)**2, (x3 - 0.5)**3, (x3 - 0.5)**4, "max(0.1 - x3, 0)**4", "max(0.25 - x3, 0)**4",
    "max(x3 - 0.5, 0)**4", "max(x3 - 0.75, 0)**4", "max(x3 - 0.9, 0)**4",
    x1 * x3, "x1 * max(x3 - 0.25, 0)**4", "x1 * max(x3 - 0.75, 0)**4",
    x2 * x3, "x2 * max(x3 - 0.25, 0)**4", "x2 * max(x3 - 0.75, 0)**4"]

labels:
  n: {key: dgp.n}
  r: {name: R, key: dgp.params.r}
  basis:
    name: sieve
    values: {spline: {shown: Spl}, hermite: {shown: HPol}}
  k1: {name: k₁, key: method.sieve.dim}
  k2: {name: k₂, key: method.functions.h2.sieve.dim}
  lambda1:          # the chapter adds its penalties to a criterion that is not divided by n
    name: λ₁
    values: {"{x}": {method.penalty: "{x} / n"}}
  lambda2:
    name: λ₂
    values: {"{x}": {method.functions.h2.penalty: "{x} / n"}}

statistics:
  beta_mean: {targets: x1, measure: mean, shown: {column: β}}
  beta_sd: {targets: x1, measure: sd, shown: {column: SE(β)}}
  ibias2_h1: {targets: h1, measure: integrated_squared_bias, shown: {column: IBias²(h₁)}}
  imse_h1: {targets: h1, measure: imse, shown: {column: IMSE(h₁)}}
  ibias2_h2: {targets: h2, measure: integrated_squared_bias, shown: {column: IBias²(h₂)}}
  imse_h2: {targets: h2, measure: imse, shown: {column: IMSE(h₂)}}

departures:
  - name: penalty over the central 95%
    text: the roughness penalty is integrated over the central 95% of the sample only.
    matched: {method.roughness.central: 0.95}
  - name: unweighted Hermite polynomials
    text: HPol is plain polynomials, without the Gaussian weight of the chapter's definition.
    exhibits: ["1", fig1]
    when: {basis: hermite}
    matched: {method.sieve.kind: poly}
    stated: {method.sieve.kind: hermite, method.sieve.dim: "{k1} + 1"}

exhibits:
  "1":
    title: "Table 1: different endogeneity, with k₂ = 5 and λ₂ = 0.0001"
    layout: {rows: [basis, k1, lambda1, r], columns: [column]}
    why:
      r=0(\.1)?;.* ibias2_h1: >-
        Without endogeneity the bias is near zero, and the printed IBias² is the noise of 400 replications. It
        falls in proportion as they grow, so a longer run differs from it.
  "2":
    title: "Table 2: different penalties and sieve dimensions, R = 0.9"
    layout: {rows: [k1, k2, lambda1, lambda2], columns: [column]}
  fig1:
    title: "Figure 1: true and estimated functions, R = 0.9, λ₁ = 0.001, λ₂ = 0.0001"
    kind: functions
    reps: 400
    designs: {n: 1000, r: 0.9, basis: [spline, hermite], k1: 4, k2: 5, lambda1: 0.001, lambda2: 0.0001}
    statistics: [imse_h1, imse_h2]
    layout: {panels: [basis]}
