"""Logistic regression on cached features: cRT (Kang et al. 2020), and a first head."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.bundle.draws import BalancedDraw
from alphanet_pl.bundle.geometry import class_means
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.resources import Resources
from alphanet_pl.methods.settings import CrtSettings
from alphanet_pl.methods.tuning import best_head, default_note
from alphanet_pl.system.devices import threads_for
from alphanet_pl.system.products import inner_products

# Penalties on ‖W‖²/2 for features of unit length, as multiples of 1 / classes.
PENALTIES = [0.1, 0.01, 0.001, 0.0001]
DEFAULT_PENALTY = 0.01
_BATCH = 512
_LEAST_STEPS = 300
_DRAWS_PER_CLASS = 20
_FIRST_HEAD_PENALTY = 0.001


def fit_crt(problem: Problem, settings: CrtSettings) -> Fit:
    """A new head from class-balanced batches."""
    notes = []
    if settings.penalty is not None:
        penalties = [settings.penalty]
    elif problem.val is None:
        penalties, notes = [DEFAULT_PENALTY], [default_note("method.penalty", DEFAULT_PENALTY)]
    else:
        penalties = PENALTIES
    classes, resources = problem.head.classes, problem.resources
    heads = resources.cache.shared(
        "crt",
        lambda: _fit_heads(
            problem.train, classes, penalties, problem.seed, resources, balanced=True
        ),
        (problem.train.digest, problem.seed, tuple(penalties)),
    )
    index = best_head(problem, problem.val, heads) if problem.val and len(heads) > 1 else 0
    return Fit(heads[index], {"penalty": penalties[index]}, notes)


def fit_first_head(train: Samples, classes: int, resources: Resources) -> Head:
    """A plain, unbalanced head for users who have features only."""

    def compute() -> dict[str, Tensor]:
        (head,) = _fit_heads(train, classes, [_FIRST_HEAD_PENALTY], 0, resources, balanced=False)
        return {"weight": head.weight, "bias": head.bias}

    with threads_for(len(train), train.features.width, classes):
        return Head(**resources.cache.on_disk(("first_head", train.digest, classes), compute))


def _fit_heads(
    train: Samples,
    classes: int,
    penalties: Sequence[float],
    seed: int,
    resources: Resources,
    *,
    balanced: bool,
) -> list[Head]:
    """One head a penalty, each started from the one before."""
    device, width = resources.device, train.features.width
    generator = np.random.default_rng(seed)
    draw = BalancedDraw(train.labels, torch.arange(classes))
    centre = class_means(train, classes, resources.cache).mean(dim=0).float()
    probe = train.features.rows(draw(_BATCH, generator)) - centre
    length = float(probe.double().square().sum(dim=1).mean().sqrt()) or 1.0

    head = Head(torch.zeros(classes, width, device=device), torch.zeros(classes, device=device))
    steps = max(_LEAST_STEPS, math.ceil(_DRAWS_PER_CLASS * classes / _BATCH))
    heads = []
    for stage, penalty in enumerate(penalties):
        groups = [
            {
                "params": [head.weight],
                "lr": 2 / math.sqrt(width),
                "weight_decay": penalty / classes,
            },
            {"params": [head.bias], "lr": 0.05},
        ]
        optimizer = torch.optim.Adam(groups, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for step in range(steps):
            rows = (
                draw(_BATCH, generator)
                if balanced
                else torch.from_numpy(generator.integers(len(train), size=_BATCH))
            )
            features = ((train.features.rows(rows) - centre) / length).to(device)
            residuals = head.scores(features).softmax(dim=1)
            residuals[torch.arange(_BATCH), train.labels[rows]] -= 1
            residuals /= _BATCH
            head.weight.grad = inner_products(residuals.T, features.T)
            head.bias.grad = residuals.sum(dim=0)
            optimizer.step()
            schedule.step()
            resources.on_progress(stage * steps + step + 1, len(penalties) * steps)
        weight = head.weight.cpu() / length
        heads.append(Head(weight, head.bias.cpu() - weight @ centre))
    return heads
