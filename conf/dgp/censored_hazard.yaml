# A proportional hazard with an unknown baseline and censoring, as in Chen (2007, example 2.7).
n: 500
params:
  beta: 0.5
  end: 1.5            # of the follow-up
functions:
  h: log(0.5 + 2 * x) # the log of the baseline hazard
draw:
  x: normal()
  t: sqrt(1 / 16 + exponential() * exp(-beta * x)) - 1 / 4
  c: min(uniform(0, 3), end)
  y: min(t, c)
  d: t <= c           # 1 if the spell is seen to end
roles:
  nonparametric: {y: h}
  parameters: {beta: beta}
  loglik: d * (h(y) + beta * x) - exp(beta * x) * integral(exp(h(s)), s, 0, y)
method:
  sieve: {support: [0, end]}    # the integral starts at 0, below the shortest spell
  expressions:
    survival: exp(-integral(exp(h(s)), s, 0, 1))    # to time 1, at x = 0
