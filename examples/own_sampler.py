"""Your own sampler: every rare sample, and each base sample with a fixed probability.

python examples/own_sampler.py
PYTHONPATH=examples alphanet-pl +method.sampler._target_=own_sampler.undersample rho=1
"""

import torch
from own_data import generated_data, train

from alphanet_pl import AlphaNet


def undersample(labels, is_rare, generator, rho=0.5):
    """Return one epoch's row indices. Their number may differ from epoch to epoch."""
    probability = rho * is_rare.sum() / (~is_rare).sum()
    is_drawn = torch.from_numpy(generator.random(len(labels))) < probability
    return generator.permutation((is_rare | is_drawn).nonzero()[:, 0].numpy())


if __name__ == "__main__":
    data = generated_data(sampler=undersample)
    module = AlphaNet(data, lr=0.01)
    results = train(module, data)
