name: minilm_ce
features: ${paths.data}/bundles/Banking77LT/features/minilm
classifier: ${paths.data}/bundles/Banking77LT/classifiers/minilm_ce.pth
