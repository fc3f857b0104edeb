# @package _global_
# Does the t test of h(0) hold its size, and at which sieve dimension?
#
#   simlab run +experiment=NAME
#   simlab run +experiment=NAME reps=5000 dgp.params.strength=0.4    # a command wins over this file
#   simlab run +experiment=NAME --cfg job                            # shows the study, and runs nothing

defaults:                     # simlab list shows the choices, and simlab new dgp writes one of your own
  - override /dgp: npiv
  - override /method: sieve_iv

reps: 1000

dgp:                          # changes to the DGP
  functions: {h: exp(3 * x)}
method:                       # and to the method
  functional: {at: 0}

sweep:                        # every combination is a cell
  dgp.n: [250, 750]
  method.sieve.dim: [2, 3, 4, 5]

table:                        # the layout of the tables
  rows: [dgp.n, method.sieve.dim]
  statistics: [bias, rmse, coverage_0.95, reject_0.05]

# To compare methods under labels of your own:
# methods:
#   Series IV: {name: sieve_iv}
#   Least squares: {name: sieve_ls}

# For designs that are no full grid, list them. Each is crossed with the sweep and the methods:
# cells:
#   - {dgp.params.strength: 0.8, dgp.params.endogeneity: 0.5}
#   - {dgp.params.strength: 0.4, dgp.params.endogeneity: 0.8}

# To compare with printed numbers, name a CSV file or give its lines:
# published: |
#   dgp.n,method.sieve.dim,statistic,value,replications
#   750,4,reject_0.05,0.050,1000
