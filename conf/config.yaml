defaults:
  - _self_
  - data: demo
  - method: alphanet
  - trainer: auto
  - callbacks: none
  - logger: local
  - override hydra/output: by_settings
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

k: 5
rho: 0.5
metric: euclidean
epochs: 25
batch_size: 64
score_scale: 1.0
seed: 0
budget: null
base_budget: null
objective: null
class_prior: null
class_weight: null
min_recall: null
keep_scores: null

jobs_per_task: 50
optimized_metric: null

data:
  name: null
  features: ???
  classifier: null
  splits: null
  names: null
  classes: null
  train: null
  val: null
  test: null
  features_key: null
  labels_key: null
  head_key: null
  part_key: null
  groups_key: null
  description_features: null
  few_below: 20
  many_above: 100
  use_train: null
  use_val: true
  use_test: true
  val_from_test: 0.0
  task: null
  counts: null
  imbalance: null
  new_classes: null
  class_map: null
  keep_classes: null

trainer:
  max_epochs: ${epochs}
  accelerator: auto
  devices: 1
  threads: null
  score_memory_gb: 2.0
  checkpoint_seconds: 1.0

logger:
  max_wait: 60

paths:
  data: data
  cache: ${oc.env:XDG_CACHE_HOME,'~/.cache'}/alphanet_pl
