# npiv with an error whose variance grows with the square of the instrument.
defaults: [npiv, _self_]    # everything that is not set here comes from npiv
params:
  spread: 10
draw:
  y1: h(y2) + sigma * sqrt(0.5 + spread * w**2) * u
