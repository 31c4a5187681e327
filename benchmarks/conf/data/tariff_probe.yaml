name: tariff_probe
features: ${paths.data}/named/tariff_probe
classifier: ${paths.data}/named/tariff_probe/head.safetensors
