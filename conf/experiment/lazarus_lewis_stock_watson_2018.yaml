# @package _global_
# Lazarus, Lewis, Stock and Watson (2018): the size of tests under serial correlation.
title: "Table 1: rejection rates of 5% tests of a slope, with T = 200"
source: Lazarus, Lewis, Stock and Watson (2018)
citation: >-
  Eben Lazarus, Daniel Lewis, James Stock and Mark Watson (2018), HAR Inference: Recommendations for Practice, Journal of
  Business and Economic Statistics 36(4).
note: >-
  The authors' program, MC_Table_1.m, takes 100,000 replications. nw is Newey and West's variance, with the textbook
  bandwidth and normal critical values, or with a longer one and fixed-b critical values. ewc takes equal-weighted
  cosines and Student's law. The methods that end in null take the scores under the null.
reps: 10000

dgp:
  n: 200
  params:
    rho: 0.5            # the autocorrelation of x times the error
  draw:
    x: ar1(sqrt(rho))
    y: ar1(sqrt(rho))
  roles:
    outcome: y
    linear: {x: 0}
methods:
  nw_textbook: &textbook
    name: ols
    variance: kernel
    kernel: {kind: bartlett, bandwidth: ceil(0.75 * n**(1 / 3))}
  nw_fixedb: &fixed_b
    name: ols
    variance: kernel
    kernel: {kind: bartlett, bandwidth: ceil(1.3 * sqrt(n))}
    critical: fixed_b
  ewc: &cosines
    name: ols
    variance: series
    series: {basis: cosine, terms: floor(0.4 * n**(2 / 3))}
  nw_textbook_null: {<<: *textbook, tests: [null_scores]}
  nw_fixedb_null: {<<: *fixed_b, tests: [null_scores]}
  ewc_null: {<<: *cosines, tests: [null_scores]}
labels:
  rho: {name: ρ, key: dgp.params.rho}
sweep:
  rho: [0.3, 0.5, 0.7]

layout: {rows: [method], columns: [statistic, rho]}

departures:                     # where the authors' program differs from their text; reading=stated leaves them out
  - name: five lags
    text: >-
      the authors' program takes the textbook rule's 5 as the number of lags, with the weights 1 - j/6. Their equation (6)
      has the weights 1 - j/5.
    when: {method: nw_textbook}
    matched: &five_lags {method.kernel.bandwidth: ceil(0.75 * n**(1 / 3)) + 1}
  - name: nineteen lags
    text: the program likewise takes the longer rule's 19 as the number of lags.
    when: {method: nw_fixedb}
    matched: &nineteen_lags {method.kernel.bandwidth: ceil(1.3 * sqrt(n)) + 1}
  - name: fourteen cosines
    text: the program has 0.41 for the text's 0.4, which gives 14 cosines and not 13.
    when: {method: ewc}
    matched: &fourteen_cosines {method.series.terms: floor(0.41 * n**(2 / 3))}
  - {name: five lags under the null, text: as in nw_textbook., when: {method: nw_textbook_null}, matched: *five_lags}
  - {name: nineteen lags under the null, text: as in nw_fixedb., when: {method: nw_fixedb_null}, matched: *nineteen_lags}
  - {name: fourteen cosines under the null, text: as in ewc., when: {method: ewc_null}, matched: *fourteen_cosines}
why:
  nw_textbook: A bandwidth of 5 has only four lags, and rejects up to 0.02 more often than the program's five.

published: |
  rho,method,statistic,value,replications
  0.3,nw_textbook,reject_0.05,0.088,100000
  0.5,nw_textbook,reject_0.05,0.114,100000
  0.7,nw_textbook,reject_0.05,0.180,100000
  0.3,nw_fixedb,reject_0.05,0.067,100000
  0.5,nw_fixedb,reject_0.05,0.079,100000
  0.7,nw_fixedb,reject_0.05,0.108,100000
  0.3,ewc,reject_0.05,0.062,100000
  0.5,ewc,reject_0.05,0.071,100000
  0.7,ewc,reject_0.05,0.097,100000
  0.3,nw_textbook_null,reject_0.05,0.077,100000
  0.5,nw_textbook_null,reject_0.05,0.095,100000
  0.7,nw_textbook_null,reject_0.05,0.149,100000
  0.3,nw_fixedb_null,reject_0.05,0.056,100000
  0.5,nw_fixedb_null,reject_0.05,0.060,100000
  0.7,nw_fixedb_null,reject_0.05,0.074,100000
  0.3,ewc_null,reject_0.05,0.052,100000
  0.5,ewc_null,reject_0.05,0.053,100000
  0.7,ewc_null,reject_0.05,0.063,100000
