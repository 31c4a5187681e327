# @package _global_
defaults:
  - override /data: authors

paths:
  dataset: PlacesLT
  model: resnet152_lws
data:
  name: placeslt_lws
