# The defaults of simlab run. A conf/config.yaml in the working directory overrides them key by key,
# and may choose a dgp, a method or other configs in a defaults list.
reps: null                  # 1,000, or as many as target_mcse needs
seed: 0
jobs: null                  # all cores
levels: [0.1, 0.05, 0.01]   # of the rejection rates
backend: local
