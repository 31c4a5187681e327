# The layout of the AlphaNet authors' download. An experiment sets paths.dataset and paths.model.
features: ${paths.data}/${paths.dataset}/features/${paths.model}
classifier: ${paths.data}/${paths.dataset}/classifiers/${paths.model}.pth
splits: ${paths.data}/${paths.dataset}/splits
names: ${paths.data}/${paths.dataset}/label_names.txt
train: train*.pkl
val: val*.pkl
test: test*.pkl
download: the link in the README of https://github.com/jayanthkoushik/alphanet (about 6 GB)
