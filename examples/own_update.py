"""Your own update: the paper's, plus one learned shift of the rare classes' biases.

python examples/own_update.py
PYTHONPATH=examples alphanet-pl +method.module._target_=own_update.ShiftedAlphaNet
"""

import torch
from own_data import generated_data, train
from torch import nn

from alphanet_pl import AlphaNet


class ShiftedAlphaNet(AlphaNet):
    def __init__(self, data, **settings):
        super().__init__(data, **settings)
        self.shift = nn.Parameter(torch.zeros(()))

    def rare_scores(self, scores, alphas):
        """Anything that is linear in `scores` ends up in `linear()` and in the saved head."""
        return super().rare_scores(scores, alphas) + self.shift


if __name__ == "__main__":
    data = generated_data()
    module = ShiftedAlphaNet(data, lr=0.01)
    results = train(module, data)
