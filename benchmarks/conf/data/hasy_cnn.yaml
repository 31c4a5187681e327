name: hasy_cnn
features: ${paths.data}/natural/hasy_cnn
classifier: ${paths.data}/natural/hasy_cnn/head.safetensors
