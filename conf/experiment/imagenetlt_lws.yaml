# @package _global_
defaults:
  - override /data: authors

paths:
  dataset: ImageNetLT
  model: resnext50_lws
data:
  name: imagenetlt_lws
