name: onet_tuned
features: ${paths.data}/natural/onet_tuned
classifier: ${paths.data}/natural/onet_tuned/head.safetensors
