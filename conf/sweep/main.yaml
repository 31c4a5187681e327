# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      rho: 0.5,1,1.5
      seed: range(10)
