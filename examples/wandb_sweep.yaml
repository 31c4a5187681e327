# A W&B sweep over AlphaNet's k and rho on the demo. For other data, add its settings to `command`.
#
#   wandb sweep --project alphanet examples/wandb_sweep.yaml
#   wandb agent ENTITY/alphanet/SWEEP_ID
method: bayes
run_cap: 30
metric:
  # This is logged once, for the saved head. val/objective is also logged after every epoch.
  name: val/balanced_accuracy/overall
  goal: maximize
parameters:
  k:
    min: 2
    max: 10
  rho:
    distribution: log_uniform_values
    min: 0.1
    max: 2.0
program: alphanet-pl
command:
  - ${env}
  - ${program}
  - logger=wandb
  - ${args_no_hyphens}
