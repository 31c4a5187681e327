name: naics_tuned
features: ${paths.data}/named/naics_tuned
classifier: ${paths.data}/named/naics_tuned/head.safetensors
