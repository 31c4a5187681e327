# @package _global_
defaults:
  - override /data: authors

paths:
  dataset: iNaturalist
  model: resnet152_crt
data:
  name: inat_crt
  use_val: false
epochs: 10
batch_size: 256
rho: 0.05
