"""The paper's equations, written as they stand, to check and time the fast form against."""

import torch
from torch import nn
from torch.nn import functional


class PlainAlphaNet(nn.Module):
    def __init__(self, weight, bias, few, neighbours, hidden=(32, 32, 32), activation="leaky_relu"):
        super().__init__()
        self.activation = getattr(functional, activation)
        self.weight, self.bias, self.few, self.neighbours = weight, bias, few, neighbours
        k = neighbours.shape[1]
        sizes = [(k + 1) * weight.shape[1], *hidden, k]
        self.layers = nn.ModuleList(map(nn.Linear, sizes, sizes[1:]))

    def copy_weights(self, network):
        with torch.no_grad():
            for layer, weight, bias in zip(
                self.layers, network.weights, network.biases, strict=True
            ):
                layer.weight.copy_(weight)
                layer.bias.copy_(bias)
        return self

    def alphas(self):
        hidden = torch.cat([self.weight[self.few], self.weight[self.neighbours].flatten(1)], dim=1)
        for layer in self.layers[:-1]:
            hidden = self.activation(layer(hidden))
        alphas = self.layers[-1](hidden)
        return alphas / alphas.norm(p=1, dim=1, keepdim=True)

    def classifier(self):
        weight = self.weight.clone()
        weight[self.few] += (self.alphas()[:, :, None] * self.weight[self.neighbours]).sum(dim=1)
        return weight

    def forward(self, features):
        return features @ self.classifier().T + self.bias


def train_plainly(model, features, labels, rows_of_epoch, epochs, val=None):
    """Returns each epoch's classifier weights and validation accuracy."""
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3, weight_decay=0.01)
    history = []
    for epoch in range(epochs):
        optimizer.param_groups[0]["lr"] = 1e-3 * 0.1 ** (epoch // 10)
        for rows in rows_of_epoch(epoch).split(64):
            optimizer.zero_grad()
            functional.cross_entropy(model(features[rows]), labels[rows]).backward()
            optimizer.step()
        with torch.no_grad():
            accuracy = val and 100 * (model(val[0]).argmax(dim=1) == val[1]).double().mean().item()
            history.append((model.classifier(), accuracy))
    return history
