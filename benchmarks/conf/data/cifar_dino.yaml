name: cifar_dino
features: ${paths.data}/named/cifar_dino
classifier: ${paths.data}/named/cifar_dino/head.safetensors
