# npiv with a Student's t error.
defaults: [npiv, _self_]    # everything that is not set here comes from npiv
params:
  df: 3                     # above 2, so that the error keeps the variance sigma^2
draw:
  y1: h(y2) + sigma * u * sqrt((df - 2) / chi2(df))
