"""Your own coefficient network, in which a rare class attends to its neighbours.

python examples/own_network.py
PYTHONPATH=examples alphanet-pl +method.network._target_=own_network.Attention
"""

from own_data import generated_data, train
from torch import nn

from alphanet_pl import AlphaNet


class Attention(nn.Module):
    """From rare × (k+1)·width to rare × k. The command line fills in `width` and `k`."""

    def __init__(self, width, k, size=16):
        super().__init__()
        self.shape = (k + 1, width)
        self.query, self.key = nn.Linear(width, size), nn.Linear(width, size)

    def forward(self, rows):
        rows = rows.unflatten(1, self.shape)
        own, neighbours = rows[:, :1], rows[:, 1:]
        return (self.query(own) * self.key(neighbours)).sum(dim=2)


if __name__ == "__main__":
    data = generated_data(rho=1.0)
    module = AlphaNet(data, k=5, network=Attention(width=16, k=5), lr=0.01)
    results = train(module, data)
