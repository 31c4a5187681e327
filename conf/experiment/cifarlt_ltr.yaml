# @package _global_
defaults:
  - override /data: authors

paths:
  dataset: CIFARLT
  model: resnet34_ltr
data:
  name: cifarlt_ltr
  use_val: false
epochs: 10
score_scale: 100.0
