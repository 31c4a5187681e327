name: alphanet
min_epochs: 5
hidden: [32, 32, 32]
activation: leaky_relu
negative_slope: 0.01
optimizer: adamw
lr: 0.001
betas: [0.9, 0.999]
eps: 1.0e-8
weight_decay: 0.01
lr_step_epochs: 10
lr_factor: 0.1
