# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      rho: 0.01,0.02,0.03,0.04,0.05
      seed: range(10)
