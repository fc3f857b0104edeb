# @package _global_
# Cattaneo, Farrell and Feng (2020): three robust bias corrections of a linear spline.
title: "Tables SA-2 and SA-18: robust bias correction in model 2"
source: Cattaneo, Farrell and Feng (2020)
citation: >-
  Matias Cattaneo, Max Farrell and Yingjie Feng (2020), Large Sample Properties of Partitioning-Based Series Estimators,
  Annals of Statistics 48(3), 1718-1741; section SA-9 of the supplement.
note: >-
  The knots are even on the sample's range. The errors are HC2, from each estimator's own residuals and leverages, and
  the bands run over the points i/101.
reps: 5000

dgp:
  n: 1000
  functions:
    h: sin(1.5 * pi * (2 * x - 1)) / (1 + 18 * (2 * x - 1)**2 * (1 + sign(2 * x - 1)))
  draw:
    x: uniform()
    y: h(x) + normal()
  roles:
    outcome: y
    nonparametric: {x: h}
method:
  name: sieve_ls
  sieve: {kind: spline, degree: 1, dim: "{kappa} + 2"}
  variance: hc2
  functionals: {left: {at: 0.2}, middle: {at: 0.5}, right: {at: 0.8}}
  targets: [left, middle, right]
labels:
  j:
    name: correction j
    values:
      0: {method.bias_correction: none}
      1: {method.bias_correction: higher_order}
      2: {method.bias_correction: least_squares}
      3: {method.bias_correction: plug_in}
  kappa: {name: interior knots}
cells:
  - {j: 0, kappa: 7}
  - {j: 1, kappa: 7}
  - {j: 2, kappa: 5}
  - {j: 2, kappa: 7}
  - {j: 3, kappa: 5}
  - {j: 3, kappa: 7}

statistics:
  absbias_at_0.2: {targets: left, measure: bias, absolute: true, shown: {group: x = 0.2, column: "|bias|"}}
  coverage_at_0.2: {targets: left, measure: coverage_0.95, scale: 100, shown: {group: x = 0.2, column: coverage}}
  length_at_0.2: {targets: left, measure: length_0.95, shown: {group: x = 0.2, column: length}}
  absbias_at_0.5: {targets: middle, measure: bias, absolute: true, shown: {group: x = 0.5, column: "|bias|"}}
  coverage_at_0.5: {targets: middle, measure: coverage_0.95, scale: 100, shown: {group: x = 0.5, column: coverage}}
  length_at_0.5: {targets: middle, measure: length_0.95, shown: {group: x = 0.5, column: length}}
  absbias_at_0.8: {targets: right, measure: bias, absolute: true, shown: {group: x = 0.8, column: "|bias|"}}
  coverage_at_0.8: {targets: right, measure: coverage_0.95, scale: 100, shown: {group: x = 0.8, column: coverage}}
  length_at_0.8: {targets: right, measure: length_0.95, shown: {group: x = 0.8, column: length}}
  band_coverage:
    targets: h
    measure: uniform_coverage_0.95
    scale: 100
    shown: {group: uniform band, column: coverage}
    settings: &band
      method.targets: [h]
      method.curve: {bands: uniform, points: 100, over: [1 / 101, 100 / 101], draws: 1000}
  band_width: {targets: h, measure: uniform_width_0.95, shown: {group: uniform band, column: width}, settings: *band}
layout: {rows: [j, kappa], columns: [group, column]}
why:
  band_width: >-
    The width differs by under 0.5%. simlab's critical value is the 951st of the 1,000 draws. A quantile that interpolates
    between draws, as R's does, makes the band 0.001 narrower, which is enough for a match.

published: |
  j,kappa,statistic,value,replications
  0,7,absbias_at_0.2,0.008,5000
  0,7,coverage_at_0.2,94.8,5000
  0,7,length_at_0.2,0.290,5000
  0,7,absbias_at_0.5,0.077,5000
  0,7,coverage_at_0.5,89.6,5000
  0,7,length_at_0.5,0.462,5000
  0,7,absbias_at_0.8,0.006,5000
  0,7,coverage_at_0.8,94.8,5000
  0,7,length_at_0.8,0.290,5000
  1,7,absbias_at_0.2,0.009,5000
  1,7,coverage_at_0.2,94.2,5000
  1,7,length_at_0.2,0.396,5000
  1,7,absbias_at_0.5,0.032,5000
  1,7,coverage_at_0.5,92.9,5000
  1,7,length_at_0.5,0.307,5000
  1,7,absbias_at_0.8,0.005,5000
  1,7,coverage_at_0.8,94.5,5000
  1,7,length_at_0.8,0.396,5000
  2,5,absbias_at_0.2,0.045,5000
  2,5,coverage_at_0.2,91.2,5000
  2,5,length_at_0.2,0.311,5000
  2,5,absbias_at_0.5,0.014,5000
  2,5,coverage_at_0.5,94.3,5000
  2,5,length_at_0.5,0.340,5000
  2,5,absbias_at_0.8,0.027,5000
  2,5,coverage_at_0.8,93.5,5000
  2,5,length_at_0.8,0.311,5000
  2,7,absbias_at_0.2,0.014,5000
  2,7,coverage_at_0.2,94.3,5000
  2,7,length_at_0.2,0.403,5000
  2,7,absbias_at_0.5,0.001,5000
  2,7,coverage_at_0.5,94.4,5000
  2,7,length_at_0.5,0.398,5000
  2,7,absbias_at_0.8,0.013,5000
  2,7,coverage_at_0.8,94.5,5000
  2,7,length_at_0.8,0.403,5000
  3,5,absbias_at_0.2,0.074,5000
  3,5,coverage_at_0.2,84.8,5000
  3,5,length_at_0.2,0.321,5000
  3,5,absbias_at_0.5,0.044,5000
  3,5,coverage_at_0.5,67.9,5000
  3,5,length_at_0.5,0.393,5000
  3,5,absbias_at_0.8,0.002,5000
  3,5,coverage_at_0.8,94.7,5000
  3,5,length_at_0.8,0.320,5000
  3,7,absbias_at_0.2,0.001,5000
  3,7,coverage_at_0.2,94.4,5000
  3,7,length_at_0.2,0.325,5000
  3,7,absbias_at_0.5,0.035,5000
  3,7,coverage_at_0.5,86.0,5000
  3,7,length_at_0.5,0.452,5000
  3,7,absbias_at_0.8,0.007,5000
  3,7,coverage_at_0.8,94.8,5000
  3,7,length_at_0.8,0.325,5000
  0,7,band_width,0.556,5000
  0,7,band_coverage,68.8,5000
  2,7,band_width,0.632,5000
  2,7,band_coverage,92.4,5000
  3,7,band_width,0.588,5000
  3,7,band_coverage,84.6,5000
