name: refit
penalty: null
samples: null
