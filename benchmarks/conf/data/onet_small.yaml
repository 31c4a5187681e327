name: onet_small
features: ${paths.data}/natural/onet_small
classifier: ${paths.data}/natural/onet_small/head.safetensors
