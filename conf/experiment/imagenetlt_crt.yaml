# @package _global_
defaults:
  - override /data: authors

paths:
  dataset: ImageNetLT
  model: resnext50_crt
data:
  name: imagenetlt_crt
