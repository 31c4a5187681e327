defaults:
  - submitit_slurm

name: alphanet
cpus_per_task: 4
mem_gb: 16
timeout_min: 60
array_parallelism: 32
# submitit's default of 0 would never requeue a task that runs out of time.
max_num_timeout: 20
additional_parameters:
  requeue: true
