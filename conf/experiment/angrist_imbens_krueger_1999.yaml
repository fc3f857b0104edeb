# @package _global_
# Angrist, Imbens and Krueger (1999): 2SLS, LIML and jackknife IV with many weak instruments.
title: "Table I: quantiles of the error, and coverage"
source: Angrist, Imbens and Krueger (1999)
citation: >-
  Joshua Angrist, Guido Imbens and Alan Krueger (1999), Jackknife Instrumental Variables Estimation, Journal of Applied
  Econometrics 14, 57-67.
reps: 5000

dgp:
  n: 100
  params:
    model: 2                      # 1 to 5
    k: where(model == 1, 2, 20)   # instruments
  draw:
    z: normal(size=k)
    s: sum(z[2:]**2)
    e, v: mvnormal([[1, 0.8], [0.8, 1]])
    x: 0.3 * (model != 4) * z[1] + where(model == 3, 0.3 * s + v * s / 19, v / 2)
    y: x + where(model == 3, e, e / 2) + 0.2 * (model == 5) * z[2]
  roles:
    outcome: y
    linear: {x: 1}
    instruments: [z]
method.variance: classical
methods:
  OLS: ols
  2SLS: tsls
  LIML: liml
  JIVE1: jive1
  JIVE2: jive2
labels:
  model: {name: model, key: dgp.params.model}
sweep:
  model: [1, 2, 3, 4, 5]

departures:                     # reading=stated leaves them out
  - name: LIML as IV
    text: LIML's standard error is that of IV with the instrument (I - κM)x, and not the k-class one.
    when: {method: LIML}
    matched: {method.errors: iv}
  - name: constant not jackknifed
    text: JIVE2 keeps the constant as its own instrument, so it depends on the origin of x. That matters in model 3.
    when: {method: JIVE2}
    matched: {method: angrist_imbens_krueger_1999}
layout: {rows: [model, method]}
why:
  model=1;method=2SLS: The printed 2SLS of model 1 fits three instruments, and the design states two.

published: |
  model,method,statistic,value,replications
  1,OLS,error_q0.1,0.50,5000
  1,OLS,error_q0.25,0.55,5000
  1,OLS,median_bias,0.59,5000
  1,OLS,error_q0.75,0.64,5000
  1,OLS,error_q0.9,0.67,5000
  1,OLS,mad,0.59,5000
  1,OLS,coverage_0.95,0.00,5000
  1,2SLS,error_q0.1,-0.19,5000
  1,2SLS,error_q0.25,-0.06,5000
  1,2SLS,median_bias,0.04,5000
  1,2SLS,error_q0.75,0.14,5000
  1,2SLS,error_q0.9,0.22,5000
  1,2SLS,mad,0.11,5000
  1,2SLS,coverage_0.95,0.91,5000
  1,LIML,error_q0.1,-0.26,5000
  1,LIML,error_q0.25,-0.13,5000
  1,LIML,median_bias,0.00,5000
  1,LIML,error_q0.75,0.11,5000
  1,LIML,error_q0.9,0.19,5000
  1,LIML,mad,0.12,5000
  1,LIML,coverage_0.95,0.96,5000
  1,JIVE1,error_q0.1,-0.40,5000
  1,JIVE1,error_q0.25,-0.20,5000
  1,JIVE1,median_bias,-0.05,5000
  1,JIVE1,error_q0.75,0.07,5000
  1,JIVE1,error_q0.9,0.17,5000
  1,JIVE1,mad,0.13,5000
  1,JIVE1,coverage_0.95,0.96,5000
  1,JIVE2,error_q0.1,-0.40,5000
  1,JIVE2,error_q0.25,-0.20,5000
  1,JIVE2,median_bias,-0.05,5000
  1,JIVE2,error_q0.75,0.07,5000
  1,JIVE2,error_q0.9,0.17,5000
  1,JIVE2,mad,0.13,5000
  1,JIVE2,coverage_0.95,0.96,5000
  2,OLS,error_q0.1,0.51,5000
  2,OLS,error_q0.25,0.55,5000
  2,OLS,median_bias,0.59,5000
  2,OLS,error_q0.75,0.63,5000
  2,OLS,error_q0.9,0.67,5000
  2,OLS,mad,0.59,5000
  2,OLS,coverage_0.95,0.00,5000
  2,2SLS,error_q0.1,0.14,5000
  2,2SLS,error_q0.25,0.21,5000
  2,2SLS,median_bias,0.28,5000
  2,2SLS,error_q0.75,0.35,5000
  2,2SLS,error_q0.9,0.41,5000
  2,2SLS,mad,0.28,5000
  2,2SLS,coverage_0.95,0.31,5000
  2,LIML,error_q0.1,-0.31,5000
  2,LIML,error_q0.25,-0.14,5000
  2,LIML,median_bias,0.00,5000
  2,LIML,error_q0.75,0.11,5000
  2,LIML,error_q0.9,0.20,5000
  2,LIML,mad,0.13,5000
  2,LIML,coverage_0.95,0.94,5000
  2,JIVE1,error_q0.1,-0.61,5000
  2,JIVE1,error_q0.25,-0.28,5000
  2,JIVE1,median_bias,-0.04,5000
  2,JIVE1,error_q0.75,0.12,5000
  2,JIVE1,error_q0.9,0.23,5000
  2,JIVE1,mad,0.17,5000
  2,JIVE1,coverage_0.95,0.94,5000
  2,JIVE2,error_q0.1,-0.63,5000
  2,JIVE2,error_q0.25,-0.29,5000
  2,JIVE2,median_bias,-0.04,5000
  2,JIVE2,error_q0.75,0.11,5000
  2,JIVE2,error_q0.9,0.23,5000
  2,JIVE2,mad,0.17,5000
  2,JIVE2,coverage_0.95,0.94,5000
  3,OLS,error_q0.1,0.12,5000
  3,OLS,error_q0.25,0.14,5000
  3,OLS,median_bias,0.17,5000
  3,OLS,error_q0.75,0.20,5000
  3,OLS,error_q0.9,0.23,5000
  3,OLS,mad,0.17,5000
  3,OLS,coverage_0.95,0.03,5000
  3,2SLS,error_q0.1,0.04,5000
  3,2SLS,error_q0.25,0.10,5000
  3,2SLS,median_bias,0.16,5000
  3,2SLS,error_q0.75,0.22,5000
  3,2SLS,error_q0.9,0.27,5000
  3,2SLS,mad,0.16,5000
  3,2SLS,coverage_0.95,0.57,5000
  3,LIML,error_q0.1,-0.59,5000
  3,LIML,error_q0.25,-0.15,5000
  3,LIML,median_bias,0.10,5000
  3,LIML,error_q0.75,0.32,5000
  3,LIML,error_q0.9,0.80,5000
  3,LIML,mad,0.25,5000
  3,LIML,coverage_0.95,0.97,5000
  3,JIVE1,error_q0.1,-0.69,5000
  3,JIVE1,error_q0.25,-0.13,5000
  3,JIVE1,median_bias,0.16,5000
  3,JIVE1,error_q0.75,0.43,5000
  3,JIVE1,error_q0.9,0.95,5000
  3,JIVE1,mad,0.32,5000
  3,JIVE1,coverage_0.95,0.97,5000
  3,JIVE2,error_q0.1,-0.41,5000
  3,JIVE2,error_q0.25,-0.13,5000
  3,JIVE2,median_bias,0.04,5000
  3,JIVE2,error_q0.75,0.16,5000
  3,JIVE2,error_q0.9,0.33,5000
  3,JIVE2,mad,0.15,5000
  3,JIVE2,coverage_0.95,0.95,5000
  4,OLS,error_q0.1,0.72,5000
  4,OLS,error_q0.25,0.76,5000
  4,OLS,median_bias,0.80,5000
  4,OLS,error_q0.75,0.84,5000
  4,OLS,error_q0.9,0.87,5000
  4,OLS,mad,0.80,5000
  4,OLS,coverage_0.95,0.00,5000
  4,2SLS,error_q0.1,0.62,5000
  4,2SLS,error_q0.25,0.71,5000
  4,2SLS,median_bias,0.80,5000
  4,2SLS,error_q0.75,0.89,5000
  4,2SLS,error_q0.9,0.97,5000
  4,2SLS,mad,0.80,5000
  4,2SLS,coverage_0.95,0.00,5000
  4,LIML,error_q0.1,-1.14,5000
  4,LIML,error_q0.25,0.18,5000
  4,LIML,median_bias,0.81,5000
  4,LIML,error_q0.75,1.42,5000
  4,LIML,error_q0.9,2.69,5000
  4,LIML,mad,1.01,5000
  4,LIML,coverage_0.95,0.71,5000
  4,JIVE1,error_q0.1,-0.40,5000
  4,JIVE1,error_q0.25,0.41,5000
  4,JIVE1,median_bias,0.80,5000
  4,JIVE1,error_q0.75,1.21,5000
  4,JIVE1,error_q0.9,2.07,5000
  4,JIVE1,mad,0.88,5000
  4,JIVE1,coverage_0.95,0.71,5000
  4,JIVE2,error_q0.1,-0.35,5000
  4,JIVE2,error_q0.25,0.41,5000
  4,JIVE2,median_bias,0.80,5000
  4,JIVE2,error_q0.75,1.20,5000
  4,JIVE2,error_q0.9,2.05,5000
  4,JIVE2,mad,0.88,5000
  4,JIVE2,coverage_0.95,0.71,5000
  5,OLS,error_q0.1,0.50,5000
  5,OLS,error_q0.25,0.54,5000
  5,OLS,median_bias,0.59,5000
  5,OLS,error_q0.75,0.64,5000
  5,OLS,error_q0.9,0.68,5000
  5,OLS,mad,0.59,5000
  5,OLS,coverage_0.95,0.00,5000
  5,2SLS,error_q0.1,0.10,5000
  5,2SLS,error_q0.25,0.19,5000
  5,2SLS,median_bias,0.28,5000
  5,2SLS,error_q0.75,0.37,5000
  5,2SLS,error_q0.9,0.45,5000
  5,2SLS,mad,0.28,5000
  5,2SLS,coverage_0.95,0.38,5000
  5,LIML,error_q0.1,-1.13,5000
  5,LIML,error_q0.25,-0.69,5000
  5,LIML,median_bias,-0.41,5000
  5,LIML,error_q0.75,-0.21,5000
  5,LIML,error_q0.9,-0.06,5000
  5,LIML,mad,0.41,5000
  5,LIML,coverage_0.95,0.93,5000
  5,JIVE1,error_q0.1,-0.66,5000
  5,JIVE1,error_q0.25,-0.28,5000
  5,JIVE1,median_bias,-0.04,5000
  5,JIVE1,error_q0.75,0.14,5000
  5,JIVE1,error_q0.9,0.28,5000
  5,JIVE1,mad,0.20,5000
  5,JIVE1,coverage_0.95,0.93,5000
  5,JIVE2,error_q0.1,-0.67,5000
  5,JIVE2,error_q0.25,-0.28,5000
  5,JIVE2,median_bias,-0.05,5000
  5,JIVE2,error_q0.75,0.14,5000
  5,JIVE2,error_q0.9,0.28,5000
  5,JIVE2,mad,0.20,5000
  5,JIVE2,coverage_0.95,0.94,5000
