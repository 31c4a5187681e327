# @package _global_
defaults:
  - override /data: authors

paths:
  dataset: ImageNetLT
  model: resnext50_ride
data:
  name: imagenetlt_ride
