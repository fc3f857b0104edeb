# @package _global_
# Cattaneo and Farrell (2013): a polynomial in each cell, against tensor splines, for a function of two variables.
title: "Table 1: errors of partitioning estimators and splines"
source: Cattaneo and Farrell (2013)
citation: >-
  Matias Cattaneo and Max Farrell (2013), Optimal Convergence Rates, Bahadur Representation, and Asymptotic Normality of
  Partitioning Estimators, Journal of Econometrics 174(2), 127-143.
note: >-
  The integrated errors average over the sample's own points. A point on an edge belongs to the upper cell, so with two
  segments (0.5, 0.5) is a corner of its cell.
reps: 5000

dgp:
  n: 1000
  draw:
    a: uniform(0.05, 0.95)
    b: uniform(0.05, 0.95)
    mu: h(a, b)
    y: mu + normal()
  roles:
    outcome: y
    nonparametric: {"a, b": h}
method:
  name: sieve_ls
  sieve: {support: [0.05, 0.95]}
  standard_errors: false
  functionals: {centre: {at: [0.5, 0.5]}, edge: {at: [0.1, 0.5]}, corner: {at: [0.1, 0.1]}}
  curve: {points: 0, sample: true}
  targets: [centre, edge, corner, h]
labels:
  model:
    name: model
    values:
      1:
        dgp.functions:
          h(a, b): 0.7 * exp(-3 * ((4 * a - 1.2)**2 + 8 * (b - 0.5)**2)) + exp(-3 * ((4 * a - 2.8)**2 + 8 * (b - 0.5)**2))
      2:
        dgp.functions:
          h(a, b): sin(5 * a) * sin(10 * b)
      3:
        dgp.functions:
          h(a, b): (1 - (4 * a - 2)**2)**2 * sin(5 * b) / 5
  estimator:
    name: estimator
    values:
      spline: {method.sieve.kind: spline, method.sieve.dim: "{segments} + {degree}"}
      partition: {method.sieve.kind: piecewise, method.sieve.dim: "{segments} * ({degree} + 1)"}
  degree: {name: degree, key: method.sieve.degree}
  segments: {name: segments}
cells:
  - {model: 1, degree: 1, segments: 3}
  - {model: 1, degree: 3, segments: 2}
  - {model: 2, degree: 1, segments: 4}
  - {model: 2, degree: 3, segments: 2}
  - {model: 3, degree: 1, segments: 3}
  - {model: 3, degree: 3, segments: 2}
sweep:
  estimator: [spline, partition]

statistics:
  root_imse: {targets: h, measure: sample_rmse, shown: {group: integrated, column: RMSE}}
  imae: {targets: h, measure: sample_mae, shown: {group: integrated, column: MAE}}
  rmse_0.5_0.5: {targets: centre, measure: rmse, shown: {group: RMSE at, column: "(0.5, 0.5)"}}
  rmse_0.1_0.5: {targets: edge, measure: rmse, shown: {group: RMSE at, column: "(0.1, 0.5)"}}
  rmse_0.1_0.1: {targets: corner, measure: rmse, shown: {group: RMSE at, column: "(0.1, 0.1)"}}
layout: {rows: [model, estimator, degree, segments], columns: [group, column]}
why:
  model=2;estimator=partition;degree=1.*rmse_0.5_0.5: >-
    The point is the corner of four cells, whose errors differ, and this study takes the upper one. The print fits their
    mean, as if the knots lay on the sample's range: with method.sieve.support=null the RMSE is 0.511.

published: |
  model,estimator,degree,segments,statistic,value,replications
  1,spline,1,3,root_imse,0.186,5000
  1,spline,1,3,imae,0.146,5000
  1,spline,1,3,rmse_0.5_0.5,0.212,5000
  1,spline,1,3,rmse_0.1_0.5,0.129,5000
  1,spline,1,3,rmse_0.1_0.1,0.216,5000
  1,spline,3,2,root_imse,0.175,5000
  1,spline,3,2,imae,0.133,5000
  1,spline,3,2,rmse_0.5_0.5,0.203,5000
  1,spline,3,2,rmse_0.1_0.5,0.181,5000
  1,spline,3,2,rmse_0.1_0.1,0.246,5000
  1,partition,1,3,root_imse,0.183,5000
  1,partition,1,3,imae,0.142,5000
  1,partition,1,3,rmse_0.5_0.5,0.164,5000
  1,partition,1,3,rmse_0.1_0.5,0.150,5000
  1,partition,1,3,rmse_0.1_0.1,0.193,5000
  1,partition,3,2,root_imse,0.205,5000
  1,partition,3,2,imae,0.156,5000
  1,partition,3,2,rmse_0.5_0.5,0.570,5000
  1,partition,3,2,rmse_0.1_0.5,0.398,5000
  1,partition,3,2,rmse_0.1_0.1,0.236,5000
  2,spline,1,4,root_imse,0.205,5000
  2,spline,1,4,imae,0.159,5000
  2,spline,1,4,rmse_0.5_0.5,0.369,5000
  2,spline,1,4,rmse_0.1_0.5,0.286,5000
  2,spline,1,4,rmse_0.1_0.1,0.249,5000
  2,spline,3,2,root_imse,0.171,5000
  2,spline,3,2,imae,0.128,5000
  2,spline,3,2,rmse_0.5_0.5,0.129,5000
  2,spline,3,2,rmse_0.1_0.5,0.177,5000
  2,spline,3,2,rmse_0.1_0.1,0.247,5000
  2,partition,1,4,root_imse,0.252,5000
  2,partition,1,4,imae,0.196,5000
  2,partition,1,4,rmse_0.5_0.5,0.515,5000
  2,partition,1,4,rmse_0.1_0.5,0.412,5000
  2,partition,1,4,rmse_0.1_0.1,0.223,5000
  2,partition,3,2,root_imse,0.216,5000
  2,partition,3,2,imae,0.164,5000
  2,partition,3,2,rmse_0.5_0.5,0.690,5000
  2,partition,3,2,rmse_0.1_0.5,0.407,5000
  2,partition,3,2,rmse_0.1_0.1,0.238,5000
  3,spline,1,3,root_imse,0.176,5000
  3,spline,1,3,imae,0.136,5000
  3,spline,1,3,rmse_0.5_0.5,0.115,5000
  3,spline,1,3,rmse_0.1_0.5,0.148,5000
  3,spline,1,3,rmse_0.1_0.1,0.220,5000
  3,spline,3,2,root_imse,0.159,5000
  3,spline,3,2,imae,0.118,5000
  3,spline,3,2,rmse_0.5_0.5,0.130,5000
  3,spline,3,2,rmse_0.1_0.5,0.177,5000
  3,spline,3,2,rmse_0.1_0.1,0.246,5000
  3,partition,1,3,root_imse,0.194,5000
  3,partition,1,3,imae,0.150,5000
  3,partition,1,3,rmse_0.5_0.5,0.103,5000
  3,partition,1,3,rmse_0.1_0.5,0.160,5000
  3,partition,1,3,rmse_0.1_0.1,0.196,5000
  3,partition,3,2,root_imse,0.203,5000
  3,partition,3,2,imae,0.154,5000
  3,partition,3,2,rmse_0.5_0.5,0.572,5000
  3,partition,3,2,rmse_0.1_0.5,0.399,5000
  3,partition,3,2,rmse_0.1_0.1,0.239,5000
