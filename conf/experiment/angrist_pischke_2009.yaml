# @package _global_
# Angrist and Pischke (2009): classical and HC0 to HC3 errors with three treated units.
title: "Table 8.1.1: robust standard errors in a small sample"
source: Angrist and Pischke (2009)
citation: >-
  Joshua Angrist and Jörn-Steffen Pischke (2009), Mostly Harmless Econometrics, Table 8.1.1, as read from a public
  transcription of the manuscript. The rerun is a third party's: github.com/vikjam/mostly-harmless-replication.
reps: 25000

dgp:
  n: 30
  params:
    sigma: 0.5          # the controls' standard deviation; also 0.85 and 1
  draw:
    d: index() > 0.9 * n
    y: normal(sd=where(d, 1, sigma))
  roles:
    outcome: y
    linear: {d: 0}
methods:
  classical: {name: ols, variance: classical}
  HC0: {name: ols, variance: robust}
  HC1: {name: ols, variance: hc1}
  HC2: {name: ols, variance: hc2}
  HC3: {name: ols, variance: hc3}
labels:
  sigma: {name: σ, key: dgp.params.sigma}
  print: {name: printed in}     # sets nothing: two sources printed each number
sweep:
  sigma: [0.5, 0.85, 1]
levels: [0.05]

statistics:
  mean: {targets: d, measure: mean, shown: {column: mean}}
  sd: {targets: d, measure: sd, shown: {column: SD}}
  mean_se: {targets: d, measure: mean_se, shown: {column: mean SE}}
  sd_se: {targets: d, measure: sd_se, shown: {column: SD of SE}}
  size_normal: {targets: d, measure: reject_0.05, shown: {column: "size, normal"}, settings: {method.critical: normal}}
  size_t: {targets: d, measure: reject_0.05, shown: {column: "size, t(28)"}, settings: {method.critical: t}}
layout: {rows: [print, sigma, method], columns: [column]}
why:
  book.*HC0: The book's HC0 error is HC1's times 28/30, where the root of 28/30 is right. The rerun has the right one.

published: |
  print,sigma,method,statistic,value,replications
  book,0.5,classical,mean,-0.001,25000
  book,0.5,classical,sd,0.586,25000
  book,0.5,classical,mean_se,0.331,25000
  book,0.5,classical,sd_se,0.052,25000
  book,0.5,classical,size_normal,0.278,25000
  book,0.5,classical,size_t,0.257,25000
  book,0.5,HC0,mean_se,0.417,25000
  book,0.5,HC0,sd_se,0.203,25000
  book,0.5,HC0,size_normal,0.247,25000
  book,0.5,HC0,size_t,0.231,25000
  book,0.5,HC1,mean_se,0.447,25000
  book,0.5,HC1,sd_se,0.218,25000
  book,0.5,HC1,size_normal,0.223,25000
  book,0.5,HC1,size_t,0.208,25000
  book,0.5,HC2,mean_se,0.523,25000
  book,0.5,HC2,sd_se,0.26,25000
  book,0.5,HC2,size_normal,0.177,25000
  book,0.5,HC2,size_t,0.164,25000
  book,0.5,HC3,mean_se,0.636,25000
  book,0.5,HC3,sd_se,0.321,25000
  book,0.5,HC3,size_normal,0.13,25000
  book,0.5,HC3,size_t,0.12,25000
  book,0.85,classical,mean,0.004,25000
  book,0.85,classical,sd,0.6,25000
  book,0.85,classical,mean_se,0.52,25000
  book,0.85,classical,sd_se,0.07,25000
  book,0.85,classical,size_normal,0.098,25000
  book,0.85,classical,size_t,0.084,25000
  book,0.85,HC0,mean_se,0.441,25000
  book,0.85,HC0,sd_se,0.193,25000
  book,0.85,HC0,size_normal,0.217,25000
  book,0.85,HC0,size_t,0.202,25000
  book,0.85,HC1,mean_se,0.473,25000
  book,0.85,HC1,sd_se,0.207,25000
  book,0.85,HC1,size_normal,0.194,25000
  book,0.85,HC1,size_t,0.179,25000
  book,0.85,HC2,mean_se,0.546,25000
  book,0.85,HC2,sd_se,0.25,25000
  book,0.85,HC2,size_normal,0.156,25000
  book,0.85,HC2,size_t,0.143,25000
  book,0.85,HC3,mean_se,0.657,25000
  book,0.85,HC3,sd_se,0.312,25000
  book,0.85,HC3,size_normal,0.114,25000
  book,0.85,HC3,size_t,0.104,25000
  book,1,classical,mean,-0.003,25000
  book,1,classical,sd,0.611,25000
  book,1,classical,mean_se,0.604,25000
  book,1,classical,sd_se,0.081,25000
  book,1,classical,size_normal,0.061,25000
  book,1,classical,size_t,0.05,25000
  book,1,HC0,mean_se,0.453,25000
  book,1,HC0,sd_se,0.19,25000
  book,1,HC0,size_normal,0.209,25000
  book,1,HC0,size_t,0.193,25000
  book,1,HC1,mean_se,0.486,25000
  book,1,HC1,sd_se,0.203,25000
  book,1,HC1,size_normal,0.185,25000
  book,1,HC1,size_t,0.171,25000
  book,1,HC2,mean_se,0.557,25000
  book,1,HC2,sd_se,0.247,25000
  book,1,HC2,size_normal,0.15,25000
  book,1,HC2,size_t,0.136,25000
  book,1,HC3,mean_se,0.667,25000
  book,1,HC3,sd_se,0.309,25000
  book,1,HC3,size_normal,0.11,25000
  book,1,HC3,size_t,0.1,25000
  rerun,0.5,classical,mean,-0.006,25000
  rerun,0.5,classical,sd,0.581,25000
  rerun,0.5,classical,mean_se,0.331,25000
  rerun,0.5,classical,sd_se,0.052,25000
  rerun,0.5,classical,size_normal,0.269,25000
  rerun,0.5,classical,size_t,0.249,25000
  rerun,0.5,HC0,mean_se,0.433,25000
  rerun,0.5,HC0,sd_se,0.210,25000
  rerun,0.5,HC0,size_normal,0.227,25000
  rerun,0.5,HC0,size_t,0.212,25000
  rerun,0.5,HC1,mean_se,0.448,25000
  rerun,0.5,HC1,sd_se,0.218,25000
  rerun,0.5,HC1,size_normal,0.216,25000
  rerun,0.5,HC1,size_t,0.201,25000
  rerun,0.5,HC2,mean_se,0.525,25000
  rerun,0.5,HC2,sd_se,0.260,25000
  rerun,0.5,HC2,size_normal,0.171,25000
  rerun,0.5,HC2,size_t,0.159,25000
  rerun,0.5,HC3,mean_se,0.638,25000
  rerun,0.5,HC3,sd_se,0.321,25000
  rerun,0.5,HC3,size_normal,0.124,25000
  rerun,0.5,HC3,size_t,0.114,25000
  rerun,0.85,classical,mean,-0.006,25000
  rerun,0.85,classical,sd,0.595,25000
  rerun,0.85,classical,mean_se,0.519,25000
  rerun,0.85,classical,sd_se,0.070,25000
  rerun,0.85,classical,size_normal,0.097,25000
  rerun,0.85,classical,size_t,0.084,25000
  rerun,0.85,HC0,mean_se,0.456,25000
  rerun,0.85,HC0,sd_se,0.200,25000
  rerun,0.85,HC0,size_normal,0.204,25000
  rerun,0.85,HC0,size_t,0.188,25000
  rerun,0.85,HC1,mean_se,0.472,25000
  rerun,0.85,HC1,sd_se,0.207,25000
  rerun,0.85,HC1,size_normal,0.191,25000
  rerun,0.85,HC1,size_t,0.175,25000
  rerun,0.85,HC2,mean_se,0.546,25000
  rerun,0.85,HC2,sd_se,0.251,25000
  rerun,0.85,HC2,size_normal,0.153,25000
  rerun,0.85,HC2,size_t,0.140,25000
  rerun,0.85,HC3,mean_se,0.656,25000
  rerun,0.85,HC3,sd_se,0.312,25000
  rerun,0.85,HC3,size_normal,0.112,25000
  rerun,0.85,HC3,size_t,0.102,25000
  rerun,1,classical,mean,-0.006,25000
  rerun,1,classical,sd,0.604,25000
  rerun,1,classical,mean_se,0.603,25000
  rerun,1,classical,sd_se,0.081,25000
  rerun,1,classical,size_normal,0.059,25000
  rerun,1,classical,size_t,0.049,25000
  rerun,1,HC0,mean_se,0.469,25000
  rerun,1,HC0,sd_se,0.196,25000
  rerun,1,HC0,size_normal,0.193,25000
  rerun,1,HC0,size_t,0.177,25000
  rerun,1,HC1,mean_se,0.485,25000
  rerun,1,HC1,sd_se,0.203,25000
  rerun,1,HC1,size_normal,0.180,25000
  rerun,1,HC1,size_t,0.165,25000
  rerun,1,HC2,mean_se,0.557,25000
  rerun,1,HC2,sd_se,0.246,25000
  rerun,1,HC2,size_normal,0.145,25000
  rerun,1,HC2,size_t,0.131,25000
  rerun,1,HC3,mean_se,0.667,25000
  rerun,1,HC3,sd_se,0.308,25000
  rerun,1,HC3,size_normal,0.106,25000
  rerun,1,HC3,size_t,0.097,25000
