name: stack
penalty: 0.5
refit_samples: null
