# @package _global_
# A small study on the data that comes with the package. `make study` runs it.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: demo,demo_crt,demo_ir200,demo_ir500
      method: alphanet,stack,gda,crt,logit_adjust,tau_norm
      k: 3,5
      rho: 0.5,1.5
      seed: range(3)
