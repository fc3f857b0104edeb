# @package _global_
# Zeileis, Köll and Graham (2020): the coverage of clustered standard errors.
title: "Experiments I and IV: coverage of 95% intervals with clusters of five"
source: Zeileis, Köll and Graham (2020)
citation: >-
  Achim Zeileis, Susanne Köll and Nathaniel Graham (2020), Various Versatile Variances, Journal of Statistical Software
  95(1). The article plots these numbers; they are the authors' stored results in vignettes/sim-CL.rda of the R package
  sandwich 3.1-1. The design follows their program, as the text gives the weights of x1 without roots.
reps: 10000

dgp:
  n: 5 * clusters
  params:
    clusters: 100
    rho: 0.3            # the errors' correlation within a cluster; also 0, 0.6 and 0.9
    rho_x: 0.25
  draw:
    g: groups(count=clusters)
    x1: sqrt(rho_x) * normal(by=g) + sqrt(1 - rho_x) * normal()
    x2: normal(by=g)
    x3: normal()
    y: 0.85 * x1 + 0.5 * x2 + 0.7 * x3 + sqrt(rho) * normal(by=g) + sqrt(1 - rho) * normal()
  roles:
    outcome: y
    linear: {x1: 0.85, x2: 0.5, x3: 0.7}
    cluster: g
method.critical: normal
methods:
  classical: {name: ols, variance: classical}
  HC0: {name: ols, variance: robust}
  CL-0: {name: ols, variance: cluster, cluster: {correction: groups}}
  CL-1: {name: ols, variance: cluster, cluster: {correction: stata}}
  CL-2: {name: ols, variance: cluster, cluster: {correction: cr2}}
  CL-3: {name: ols, variance: cluster, cluster: {correction: cr3}}
labels:
  experiment:
    name: experiment
    values:
      I: {}
      IV:
        dgp.draw.y: 0.85 * x1 + sqrt(rho) * normal(by=g) + sqrt(1 - rho) * normal()
        dgp.roles.linear: {x1: 0.85}
  G: {name: clusters, key: dgp.params.clusters}
  rho: {name: ρ, key: dgp.params.rho}
cells:
  - {experiment: I, G: 100, rho: 0, method: classical}
  - {experiment: I, G: 100, rho: 0, method: HC0}
  - {experiment: I, G: 100, rho: 0, method: CL-0}
  - {experiment: I, G: 100, rho: 0.3, method: classical}
  - {experiment: I, G: 100, rho: 0.3, method: HC0}
  - {experiment: I, G: 100, rho: 0.3, method: CL-0}
  - {experiment: I, G: 100, rho: 0.6, method: classical}
  - {experiment: I, G: 100, rho: 0.6, method: HC0}
  - {experiment: I, G: 100, rho: 0.6, method: CL-0}
  - {experiment: I, G: 100, rho: 0.9, method: classical}
  - {experiment: I, G: 100, rho: 0.9, method: HC0}
  - {experiment: I, G: 100, rho: 0.9, method: CL-0}
  - {experiment: IV, G: 10, rho: 0.25, method: CL-0}
  - {experiment: IV, G: 10, rho: 0.25, method: CL-1}
  - {experiment: IV, G: 10, rho: 0.25, method: CL-2}
  - {experiment: IV, G: 10, rho: 0.25, method: CL-3}
  - {experiment: IV, G: 50, rho: 0.25, method: CL-0}
  - {experiment: IV, G: 50, rho: 0.25, method: CL-1}
  - {experiment: IV, G: 50, rho: 0.25, method: CL-2}
  - {experiment: IV, G: 50, rho: 0.25, method: CL-3}
  - {experiment: IV, G: 100, rho: 0.25, method: CL-0}
  - {experiment: IV, G: 100, rho: 0.25, method: CL-1}
  - {experiment: IV, G: 100, rho: 0.25, method: CL-2}
  - {experiment: IV, G: 100, rho: 0.25, method: CL-3}
  - {experiment: IV, G: 150, rho: 0.25, method: CL-0}
  - {experiment: IV, G: 150, rho: 0.25, method: CL-1}
  - {experiment: IV, G: 150, rho: 0.25, method: CL-2}
  - {experiment: IV, G: 150, rho: 0.25, method: CL-3}
  - {experiment: IV, G: 200, rho: 0.25, method: CL-0}
  - {experiment: IV, G: 200, rho: 0.25, method: CL-1}
  - {experiment: IV, G: 200, rho: 0.25, method: CL-2}
  - {experiment: IV, G: 200, rho: 0.25, method: CL-3}
  - {experiment: IV, G: 250, rho: 0.25, method: CL-0}
  - {experiment: IV, G: 250, rho: 0.25, method: CL-1}
  - {experiment: IV, G: 250, rho: 0.25, method: CL-2}
  - {experiment: IV, G: 250, rho: 0.25, method: CL-3}

layout: {rows: [experiment, G, rho, target], columns: [statistic, method]}

published: |
  experiment,G,rho,method,target,statistic,value,replications
  I,100,0,classical,x1,coverage_0.95,0.9500,10000
  I,100,0,classical,x2,coverage_0.95,0.9520,10000
  I,100,0,classical,x3,coverage_0.95,0.9483,10000
  I,100,0,HC0,x1,coverage_0.95,0.9483,10000
  I,100,0,HC0,x2,coverage_0.95,0.9502,10000
  I,100,0,HC0,x3,coverage_0.95,0.9465,10000
  I,100,0,CL-0,x1,coverage_0.95,0.9471,10000
  I,100,0,CL-0,x2,coverage_0.95,0.9399,10000
  I,100,0,CL-0,x3,coverage_0.95,0.9442,10000
  I,100,0.3,classical,x1,coverage_0.95,0.9177,10000
  I,100,0.3,classical,x2,coverage_0.95,0.8140,10000
  I,100,0.3,classical,x3,coverage_0.95,0.9491,10000
  I,100,0.3,HC0,x1,coverage_0.95,0.9158,10000
  I,100,0.3,HC0,x2,coverage_0.95,0.8097,10000
  I,100,0.3,HC0,x3,coverage_0.95,0.9475,10000
  I,100,0.3,CL-0,x1,coverage_0.95,0.9447,10000
  I,100,0.3,CL-0,x2,coverage_0.95,0.9396,10000
  I,100,0.3,CL-0,x3,coverage_0.95,0.9446,10000
  I,100,0.6,classical,x1,coverage_0.95,0.8821,10000
  I,100,0.6,classical,x2,coverage_0.95,0.7097,10000
  I,100,0.6,classical,x3,coverage_0.95,0.9489,10000
  I,100,0.6,HC0,x1,coverage_0.95,0.8787,10000
  I,100,0.6,HC0,x2,coverage_0.95,0.7019,10000
  I,100,0.6,HC0,x3,coverage_0.95,0.9477,10000
  I,100,0.6,CL-0,x1,coverage_0.95,0.9428,10000
  I,100,0.6,CL-0,x2,coverage_0.95,0.9390,10000
  I,100,0.6,CL-0,x3,coverage_0.95,0.9463,10000
  I,100,0.9,classical,x1,coverage_0.95,0.8445,10000
  I,100,0.9,classical,x2,coverage_0.95,0.6341,10000
  I,100,0.9,classical,x3,coverage_0.95,0.9483,10000
  I,100,0.9,HC0,x1,coverage_0.95,0.8416,10000
  I,100,0.9,HC0,x2,coverage_0.95,0.6226,10000
  I,100,0.9,HC0,x3,coverage_0.95,0.9464,10000
  I,100,0.9,CL-0,x1,coverage_0.95,0.9433,10000
  I,100,0.9,CL-0,x2,coverage_0.95,0.9393,10000
  I,100,0.9,CL-0,x3,coverage_0.95,0.9439,10000
  IV,10,0.25,CL-0,x1,coverage_0.95,0.8962,10000
  IV,10,0.25,CL-1,x1,coverage_0.95,0.8984,10000
  IV,10,0.25,CL-2,x1,coverage_0.95,0.9077,10000
  IV,10,0.25,CL-3,x1,coverage_0.95,0.9317,10000
  IV,50,0.25,CL-0,x1,coverage_0.95,0.9372,10000
  IV,50,0.25,CL-1,x1,coverage_0.95,0.9373,10000
  IV,50,0.25,CL-2,x1,coverage_0.95,0.9393,10000
  IV,50,0.25,CL-3,x1,coverage_0.95,0.9453,10000
  IV,100,0.25,CL-0,x1,coverage_0.95,0.9457,10000
  IV,100,0.25,CL-1,x1,coverage_0.95,0.9460,10000
  IV,100,0.25,CL-2,x1,coverage_0.95,0.9468,10000
  IV,100,0.25,CL-3,x1,coverage_0.95,0.9497,10000
  IV,150,0.25,CL-0,x1,coverage_0.95,0.9493,10000
  IV,150,0.25,CL-1,x1,coverage_0.95,0.9493,10000
  IV,150,0.25,CL-2,x1,coverage_0.95,0.9501,10000
  IV,150,0.25,CL-3,x1,coverage_0.95,0.9522,10000
  IV,200,0.25,CL-0,x1,coverage_0.95,0.9451,10000
  IV,200,0.25,CL-1,x1,coverage_0.95,0.9451,10000
  IV,200,0.25,CL-2,x1,coverage_0.95,0.9455,10000
  IV,200,0.25,CL-3,x1,coverage_0.95,0.9463,10000
  IV,250,0.25,CL-0,x1,coverage_0.95,0.9493,10000
  IV,250,0.25,CL-1,x1,coverage_0.95,0.9493,10000
  IV,250,0.25,CL-2,x1,coverage_0.95,0.9497,10000
  IV,250,0.25,CL-3,x1,coverage_0.95,0.9509,10000
