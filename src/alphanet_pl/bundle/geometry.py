"""Class means, and the distances between classes that they define."""

from typing import Literal

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.bundle.samples import Samples
from alphanet_pl.system.cache import Cache

_DISTANCES_AT_ONCE = 2**23


def class_means(samples: Samples, classes: int, cache: Cache) -> Float[Tensor, "classes width"]:
    """Means in double precision. A class without samples has a mean of zero."""

    def compute() -> dict[str, Tensor]:
        sums = torch.zeros(classes, samples.features.width, dtype=torch.float64)
        for span, chunk in samples.features.chunks():
            sums.index_add_(0, samples.labels[span], chunk.double())
        return {"means": sums / samples.labels.bincount(minlength=classes).clamp(min=1)[:, None]}

    return cache.stored(("means", samples.digest, classes), compute)["means"]


def nearest_classes(
    means: Float[Tensor, "classes width"],
    classes: Int[Tensor, " some"],
    pool: Int[Tensor, " pool"],
    k: int,
    metric: Literal["euclidean", "cosine"] = "euclidean",
) -> tuple[Int[Tensor, "some k"], Float[Tensor, "some k"]]:
    """For each class, the pool's k nearest other classes and their distances, nearest first."""
    points = functional.normalize(means) if metric == "cosine" else means - means.mean(dim=0)
    candidates = points[pool]
    found = []
    for group in classes.split(max(1, _DISTANCES_AT_ONCE // len(pool))):
        if metric == "cosine":
            distances = 1 - points[group] @ candidates.T
        else:
            distances = torch.cdist(points[group], candidates)
        distances[group[:, None] == pool] = torch.inf
        ordered, order = distances.sort(dim=1, stable=True)
        found.append((pool[order[:, :k]], ordered[:, :k].clone()))
    neighbours, lengths = zip(*found, strict=True)
    return torch.cat(neighbours), torch.cat(lengths)
