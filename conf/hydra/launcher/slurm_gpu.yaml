defaults:
  - slurm

gres: gpu:1
