"""Ordinary kinds of data in which every row is drawn independently, each with an honest head."""

import numpy as np
import torch
from torch import nn

N_ROWS = 1200


def _labels(generator):
    shares = np.geomspace(generator.choice([5, 30]), 1, generator.integers(3, 13))
    return generator.choice(len(shares), N_ROWS, p=shares / shares.sum())


def _choose(generator, probabilities, size=()):
    """Draw an index from each distribution along the last axis."""
    cumulative = probabilities.cumsum(axis=-1)[..., :-1]
    return (generator.random((*(size or cumulative.shape[:-1]), 1)) > cumulative).sum(axis=-1)


def _categories(generator, labels):
    n_columns, n_levels = generator.integers(3, 30), generator.integers(2, 7)
    evenness = generator.choice([0.1, 0.3, 1, 5])
    shares = generator.dirichlet(np.full(n_levels, evenness), (labels.max() + 1, n_columns))
    values = _choose(generator, shares[labels])
    return np.eye(n_levels)[values].reshape(N_ROWS, -1) if generator.random() < 0.8 else values


def categorical_table(generator):
    labels = _labels(generator)
    return _categories(generator, labels), labels


def mixed_table(generator):
    labels = _labels(generator)
    numbers = generator.normal(size=(N_ROWS, generator.choice([1, 2, 4, 10])))
    numbers = np.exp(numbers + 0.2 * labels[:, None]) * 10.0 ** generator.integers(
        3, size=numbers.shape[1]
    )
    return np.c_[_categories(generator, labels), numbers.round(generator.choice([0, 2, 9]))], labels


def bag_of_words(generator):
    labels, n_words = _labels(generator), 300
    zipf = 1 / np.arange(1, n_words + 1)
    topics = np.stack([zipf + generator.permutation(zipf) for _ in range(labels.max() + 1)])
    lengths = generator.poisson(generator.choice([3, 6, 20]), N_ROWS)
    counts = generator.multinomial(lengths, (topics / topics.sum(axis=1, keepdims=True))[labels])
    if generator.random() < 0.5:
        return counts, labels
    weighted = counts * np.log(N_ROWS / (1 + (counts > 0).sum(axis=0)))
    return weighted / np.linalg.norm(weighted, axis=1, keepdims=True).clip(min=1e-9), labels


def _blobs(generator, labels, n_features, distance):
    means = generator.normal(size=(labels.max() + 1, n_features)) * distance / n_features**0.5
    return means[labels] + generator.normal(size=(N_ROWS, n_features))


def fine_tuned_embeddings(generator):
    """Train a small network until it packs each class tightly, and return its hidden layer."""
    labels = _labels(generator)
    inputs = torch.tensor(_blobs(generator, labels, 12, generator.uniform(2, 5))).float()
    with torch.random.fork_rng():
        torch.manual_seed(int(generator.integers(2**31)))
        body = nn.Sequential(
            nn.Linear(12, 24), nn.GELU(), nn.LayerNorm(24), nn.Linear(24, 24), nn.Tanh()
        )
        model = nn.Sequential(body, nn.Linear(24, labels.max() + 1))
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(40):
        optimiser.zero_grad()
        rows = slice(N_ROWS * 3 // 4)
        nn.functional.cross_entropy(model(inputs[rows]), torch.tensor(labels[rows])).backward()
        optimiser.step()
    head = model[1].weight.detach().numpy(), model[1].bias.detach().numpy()
    return body(inputs).detach().numpy(), labels, head


def weak_features(generator):
    labels = _labels(generator)
    return _blobs(generator, labels, generator.choice([4, 16]), generator.uniform(0.4, 0.9)), labels


def some_empty_inputs(generator):
    """Give a few rows the features of an empty input, which are zeros or one constant vector."""
    labels = _labels(generator)
    features = _blobs(generator, labels, 48, 3)
    features[generator.random(N_ROWS) < 0.03] = generator.integers(2) * generator.normal(size=48)
    return features, labels


KINDS = (
    categorical_table,
    mixed_table,
    bag_of_words,
    fine_tuned_embeddings,
    weak_features,
    some_empty_inputs,
)


def discriminant(features, labels, shrinkage=0.3):
    """Fit a shrunk linear discriminant, with the training data's prior."""
    counts = np.bincount(labels)
    means = np.eye(len(counts))[labels].T @ features / counts.clip(min=1)[:, None]
    covariance = np.cov((features - means[labels]).T)
    weight = np.linalg.solve(
        covariance + np.diag(shrinkage * features.var(axis=0) + 1e-6), means.T
    ).T
    return weight, np.log(counts + 1e-9) - (weight * means).sum(axis=1) / 2


def draw(kind, seed):
    """Return a head that was fitted on the training split, and the splits."""
    features, labels, *head = kind(np.random.default_rng(seed))
    features, cut = features.astype(np.float64), N_ROWS * 3 // 4
    train, val = (features[:cut], labels[:cut]), (features[cut:], labels[cut:])
    return head[0] if head else discriminant(*train), {"train": train, "val": val}
