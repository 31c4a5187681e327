"""AlphaNet (Chang, Koushik, Singh, Hebert, Wang and Tarr) in PyTorch Lightning.

Equation numbers in this package are the paper's. Start with the first two files.

    module.py            the LightningModule: Eqs. 1, 2 and 4, and the training step
    datamodule.py        the LightningDataModule: rare and base classes, and each epoch's batches
    neighbours.py        which base classes a rare class borrows from
    network.py           the network that gives the coefficients, and their constraint
    sampler.py           which samples an epoch has
    hyperparameters.py   the paper's settings, and the keys that are logged

The rest makes it fast and resumable, and changes no result.

    fast.py              the same loss and predictions, from cached scores
    network_input.py     a cheaper product for the network's first layer
    frozen_head.py, metrics.py, callbacks.py, checkpoints.py
"""
