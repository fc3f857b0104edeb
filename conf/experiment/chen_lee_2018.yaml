# @package _global_
# Chen and Lee (2018): linear IV quantile regression with three endogenous regressors, which also scale the error.
title: "Finite-sample performance of the GMM estimator of IV quantile regression"
source: Chen and Lee (2018)
citation: >-
  Le-Yu Chen and Sokbae Lee (2018), Exact Computation of GMM Estimators for Instrumental Variable Quantile Regression
  Models, Journal of Applied Econometrics 33, 553-567.
note: >-
  The authors minimise the unsmoothed criterion exactly, and simlab smooths its indicator and searches. The column MAE
  is the median absolute error.
reps: 2000

dgp:
  n: 100
  draw:
    z: normal(size=3)
    e, v1, v2, v3: 0.5 * mvnormal([[1, 0.4, 0.6, -0.2], [0.4, 1, 0, 0], [0.6, 0, 1, 0], [-0.2, 0, 0, 1]])
    d: "[1, 2, 1.5] * normcdf(z + [v1, v2, v3])"
    one: 1
    y: 1 + sum(d) + (0.5 + d @ [1, 0.25, 0.15]) * e
  roles:
    outcome: y
    linear: {one: 1, d: 1}      # at the median; simlab derives their values at the other quantiles
    instruments: [z]
method:
  name: sieve_quantile_iv
  # Hall and Sheather's bandwidth, which the authors' program takes as a width in the outcome's units
  density_width: (1.5 * 1.96**2 * normpdf(normppf(${method.quantile}))**2 / (1 + 2 * normppf(${method.quantile})**2) / n)**(1 / 3)
labels:
  tau: {name: quantile, key: method.quantile}
sweep:
  tau: [0.25, 0.5, 0.75]

statistics:
  bias_theta0: {targets: one, measure: bias, shown: {coefficient: θ0, column: bias}}
  rmse_theta0: {targets: one, measure: rmse, shown: {coefficient: θ0, column: RMSE}}
  median_bias_theta0: {targets: one, measure: median_bias, shown: {coefficient: θ0, column: median bias}}
  mae_theta0: {targets: one, measure: mad, shown: {coefficient: θ0, column: MAE}}
  coverage_theta0: {targets: one, measure: coverage_0.95, shown: {coefficient: θ0, column: coverage}}
  bias_theta1: {targets: d1, measure: bias, shown: {coefficient: θ1, column: bias}}
  rmse_theta1: {targets: d1, measure: rmse, shown: {coefficient: θ1, column: RMSE}}
  median_bias_theta1: {targets: d1, measure: median_bias, shown: {coefficient: θ1, column: median bias}}
  mae_theta1: {targets: d1, measure: mad, shown: {coefficient: θ1, column: MAE}}
  coverage_theta1: {targets: d1, measure: coverage_0.95, shown: {coefficient: θ1, column: coverage}}
  bias_theta2: {targets: d2, measure: bias, shown: {coefficient: θ2, column: bias}}
  rmse_theta2: {targets: d2, measure: rmse, shown: {coefficient: θ2, column: RMSE}}
  median_bias_theta2: {targets: d2, measure: median_bias, shown: {coefficient: θ2, column: median bias}}
  mae_theta2: {targets: d2, measure: mad, shown: {coefficient: θ2, column: MAE}}
  coverage_theta2: {targets: d2, measure: coverage_0.95, shown: {coefficient: θ2, column: coverage}}
  bias_theta3: {targets: d3, measure: bias, shown: {coefficient: θ3, column: bias}}
  rmse_theta3: {targets: d3, measure: rmse, shown: {coefficient: θ3, column: RMSE}}
  median_bias_theta3: {targets: d3, measure: median_bias, shown: {coefficient: θ3, column: median bias}}
  mae_theta3: {targets: d3, measure: mad, shown: {coefficient: θ3, column: MAE}}
  coverage_theta3: {targets: d3, measure: coverage_0.95, shown: {coefficient: θ3, column: coverage}}
layout: {rows: [tau, coefficient], columns: [column]}
why:
  bias_theta1: >-
    At least in part chance. With 16,000 replications the biases are 0.013 and -0.002, under three Monte Carlo errors from
    the print, whose 500 replications give an error of 0.015. Less smoothing brings them no nearer.

published: |
  tau,statistic,value,replications
  0.25,bias_theta0,0.0109,500
  0.25,rmse_theta0,0.2436,500
  0.25,median_bias_theta0,0.0012,500
  0.25,mae_theta0,0.1643,500
  0.25,bias_theta1,-0.0327,500
  0.25,rmse_theta1,0.3554,500
  0.25,median_bias_theta1,-0.0048,500
  0.25,mae_theta1,0.2309,500
  0.25,bias_theta2,0.0003,500
  0.25,rmse_theta2,0.1642,500
  0.25,median_bias_theta2,0.0031,500
  0.25,mae_theta2,0.1008,500
  0.25,bias_theta3,0.0064,500
  0.25,rmse_theta3,0.2232,500
  0.25,median_bias_theta3,-0.0068,500
  0.25,mae_theta3,0.1522,500
  0.5,bias_theta0,0.0161,500
  0.5,rmse_theta0,0.2498,500
  0.5,median_bias_theta0,-0.0037,500
  0.5,mae_theta0,0.1724,500
  0.5,bias_theta1,-0.0412,500
  0.5,rmse_theta1,0.3241,500
  0.5,median_bias_theta1,-0.0316,500
  0.5,mae_theta1,0.2315,500
  0.5,bias_theta2,-0.0012,500
  0.5,rmse_theta2,0.1561,500
  0.5,median_bias_theta2,0.0066,500
  0.5,mae_theta2,0.1038,500
  0.5,bias_theta3,0.0012,500
  0.5,rmse_theta3,0.2047,500
  0.5,median_bias_theta3,0.0031,500
  0.5,mae_theta3,0.1396,500
  0.75,bias_theta0,0.0187,500
  0.75,rmse_theta0,0.3046,500
  0.75,median_bias_theta0,0.0055,500
  0.75,mae_theta0,0.1849,500
  0.75,bias_theta1,-0.0358,500
  0.75,rmse_theta1,0.3425,500
  0.75,median_bias_theta1,-0.0264,500
  0.75,mae_theta1,0.2235,500
  0.75,bias_theta2,-0.0022,500
  0.75,rmse_theta2,0.1820,500
  0.75,median_bias_theta2,0.0062,500
  0.75,mae_theta2,0.1181,500
  0.75,bias_theta3,0.0035,500
  0.75,rmse_theta3,0.2393,500
  0.75,median_bias_theta3,-0.0016,500
  0.75,mae_theta3,0.1538,500
  0.25,coverage_theta0,0.940,500
  0.25,coverage_theta1,0.914,500
  0.25,coverage_theta2,0.924,500
  0.25,coverage_theta3,0.926,500
  0.5,coverage_theta0,0.962,500
  0.5,coverage_theta1,0.944,500
  0.5,coverage_theta2,0.944,500
  0.5,coverage_theta3,0.958,500
  0.75,coverage_theta0,0.916,500
  0.75,coverage_theta1,0.938,500
  0.75,coverage_theta2,0.896,500
  0.75,coverage_theta3,0.928,500
