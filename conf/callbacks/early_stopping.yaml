early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/objective
  mode: max
  patience: 5
  min_delta: 0.0
