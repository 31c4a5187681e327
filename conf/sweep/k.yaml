# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      metric: euclidean,cosine
      rho: 0.25,0.5,1,2
      k: range(1,11)
      seed: range(10)
