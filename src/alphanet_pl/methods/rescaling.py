"""Baselines that rescale each class's row: τ-normalisation and LWS (Kang et al. 2020)."""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from alphanet_pl.bundle.draws import BalancedDraw
from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.settings import LwsSettings, TauNormSettings
from alphanet_pl.methods.tuning import (
    best_trial,
    default_note,
    lack_of_evidence,
    rescoring,
    trials_of,
)

TAUS = [step / 10 for step in range(21)]
DEFAULT_TAU = 1.0
LWS_STEPS = [10, 20, 50, 100, 200, 400]
_LWS_BATCH = 512
_LWS_RATE = 0.01


def fit_tau_norm(problem: Problem, settings: TauNormSettings) -> Fit:
    """w / ‖w‖^τ, with the bias dropped."""
    weight, no_bias = problem.head.weight, torch.zeros_like(problem.head.bias)
    norms = weight.norm(dim=1)
    norms = norms.where(norms > 0, 1)
    tau, notes, trials, lack = settings.tau, [], None, lack_of_evidence(problem)
    if tau is None and lack:
        tau, notes = DEFAULT_TAU, [default_note(lack, "method.tau", DEFAULT_TAU)]
    elif tau is None:
        assert problem.val is not None
        on_device = norms.to(problem.resources.device)
        predict = rescoring([partial(torch.div, other=on_device**each) for each in TAUS])
        trials = trials_of(problem, problem.val, Head(weight, no_bias), predict)
        tau = TAUS[best_trial(trials, problem.val.labels, problem.aim)]
    return Fit(Head(weight / norms[:, None] ** tau, no_bias), {"tau": tau}, notes, trials=trials)


def fit_lws(problem: Problem, settings: LwsSettings) -> Fit:
    """One learned factor for each class's weight and bias, from class-balanced batches."""
    stops = [settings.steps] if settings.steps else LWS_STEPS
    scales = problem.resources.cache.shared(
        "lws",
        lambda: _learn_scales(problem, stops, settings.score_scale),
        (problem.train.digest, problem.head.digest, problem.seed, settings),
    )
    index, notes, trials, lack = len(stops) - 1, [], None, lack_of_evidence(problem)
    if len(stops) > 1 and lack:
        notes = [default_note(lack, "method.steps", stops[index])]
    elif len(stops) > 1:
        assert problem.val is not None
        predict = rescoring([partial(torch.mul, other=each) for each in scales])
        trials = trials_of(problem, problem.val, problem.head, predict)
        index = best_trial(trials, problem.val.labels, problem.aim)
    chosen = scales[index].cpu()
    head = Head(problem.head.weight * chosen[:, None], problem.head.bias * chosen)
    return Fit(head, {"steps": stops[index]}, notes, trials=trials)


def _learn_scales(problem: Problem, stops: list[int], score_scale: float) -> list[Tensor]:
    device = problem.resources.device
    head = problem.head.to(device)
    draw = BalancedDraw(problem.train.labels, torch.arange(head.classes))
    generator = np.random.default_rng(problem.seed)
    log_scales = torch.zeros(head.classes, device=device, requires_grad=True)
    optimizer = torch.optim.Adam([log_scales], lr=_LWS_RATE)
    snapshots = []
    for step in range(1, stops[-1] + 1):
        rows = draw(_LWS_BATCH, generator)
        scores = head.scores(problem.train.features.rows(rows).to(device))
        labels = problem.train.labels[rows].to(device)
        optimizer.zero_grad()
        functional.cross_entropy(scores * (score_scale * log_scales.exp()), labels).backward()
        optimizer.step()
        if step in stops:
            snapshots.append(log_scales.detach().exp())
        problem.resources.on_progress(step, stops[-1])
    return snapshots
