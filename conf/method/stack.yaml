name: stack
penalty: 2.0
refit_samples: null
