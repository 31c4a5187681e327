name: wandb
project: alphanet
entity: null
mode: auto
tags: []
