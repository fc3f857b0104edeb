# npiv with a weak instrument.
defaults: [npiv, _self_]    # everything that is not set here comes from npiv
params:
  strength: 0.2
