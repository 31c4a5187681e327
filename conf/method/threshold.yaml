name: threshold
threshold: null
