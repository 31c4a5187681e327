name: patient_probe
features: ${paths.data}/named/patient_probe
classifier: ${paths.data}/named/patient_probe/head.safetensors
