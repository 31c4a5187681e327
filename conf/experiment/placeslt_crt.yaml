# @package _global_
defaults:
  - override /data: authors

paths:
  dataset: PlacesLT
  model: resnet152_crt
data:
  name: placeslt_crt
