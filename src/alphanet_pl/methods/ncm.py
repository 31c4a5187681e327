"""The nearest class mean (Kang et al. 2020), in a form that nn.Linear can hold."""

import torch

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.linear.discriminant import never_predicting
from alphanet_pl.methods.settings import NcmSettings
from alphanet_pl.methods.tuning import absent_notes

NOTE = (
    "This is the linear form of NCM: the class means are those of centred, normalised features, "
    "as published, but a new sample is divided by the mean training length and not by its own."
)


def fit_ncm(problem: Problem, settings: NcmSettings) -> Fit:
    key = ("ncm", problem.train.digest, problem.head.classes)
    head = Head(**problem.resources.cache.stored(key, lambda: _head(problem)))
    notes = [NOTE, *absent_notes(problem.counts)]
    return Fit(never_predicting(head, problem.counts == 0), notes=notes)


def _head(problem: Problem) -> dict[str, torch.Tensor]:
    train, counts = problem.train, problem.counts
    centre = (counts.double() @ problem.means / len(train)).float()
    sums = torch.zeros_like(problem.means)
    total_length = 0.0
    for span, chunk in train.features.chunks():
        centred = chunk - centre
        lengths = centred.norm(dim=1, keepdim=True).clamp(min=1e-30)
        sums.index_add_(0, train.labels[span], (centred / lengths).double())
        total_length += float(lengths.sum())
    centroids = sums / counts.clamp(min=1)[:, None]
    # The nearest centroid m to x maximises m·x − ‖m‖²/2.
    weight = centroids / max(total_length / len(train), 1e-20)
    bias = -weight @ centre.double() - centroids.square().sum(dim=1) / 2
    return {"weight": weight.float(), "bias": bias.float()}
