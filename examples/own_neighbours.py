"""Your own neighbour rule: the nearest base classes by Manhattan distance.

python examples/own_neighbours.py
PYTHONPATH=examples alphanet-pl -m +method.neighbours._target_=own_neighbours.minkowski \
    +method.neighbours.p=1,2
"""

import torch
from own_data import generated_data, train

from alphanet_pl import AlphaNet


def minkowski(rare_means, base_means, k, p=1.0):
    """Return rare × k indices into the base classes."""
    return torch.cdist(rare_means, base_means, p=p).topk(k, largest=False).indices


if __name__ == "__main__":
    data = generated_data()
    module = AlphaNet(data, neighbours=minkowski, lr=0.01)
    results = train(module, data)
