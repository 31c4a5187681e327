"""Your own constraint: coefficients that are positive, and sum to a total that is learned.

python examples/own_constraint.py
PYTHONPATH=examples alphanet-pl +method.constraint._target_=own_constraint.ScaledSoftmax
"""

import torch
from own_data import generated_data, train
from torch import nn

from alphanet_pl import AlphaNet


class ScaledSoftmax(nn.Module):
    """A plain function works too. The parameters of a module are trained with the network's."""

    def __init__(self, total=0.5):
        super().__init__()
        self.total = nn.Parameter(torch.tensor(total))

    def forward(self, network_outputs):
        return self.total * network_outputs.softmax(dim=1)


if __name__ == "__main__":
    data = generated_data()
    module = AlphaNet(data, constraint=ScaledSoftmax(), lr=0.01)
    results = train(module, data)
