# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      metric: euclidean,random
      rho: 0.1,0.2,0.3,0.4,0.5,0.75,1,1.25,1.5,1.75,2,3
      seed: range(10)
