name: wandb
project: null  # WANDB_PROJECT, or else alphanet
entity: null
mode: auto
tags: []
