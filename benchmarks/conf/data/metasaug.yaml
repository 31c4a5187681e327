name: metasaug
features: ${paths.data}/bundles/CIFARLT/features/resnet32_metasaug
classifier: ${paths.data}/bundles/CIFARLT/classifiers/resnet32_metasaug.pth
