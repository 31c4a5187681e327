# @package _global_
defaults:
  - override /data: authors

paths:
  dataset: CIFARLT
  model: resnet32_ride
data:
  name: cifarlt_ride
  use_val: false
epochs: 10
