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
from alphanet_pl.methods.tuning import best_rescoring, default_note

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
    tau, notes = settings.tau, []
    if tau is None and problem.val is not None:
        on_device = norms.to(problem.resources.device)
        candidates = [partial(torch.div, other=on_device**each) for each in TAUS]
        tau = TAUS[best_rescoring(problem, problem.val, Head(weight, no_bias), candidates)]
    elif tau is None:
        tau, notes = DEFAULT_TAU, [default_note("method.tau", DEFAULT_TAU)]
    return Fit(Head(weight / norms[:, None] ** tau, no_bias), {"tau": tau}, notes)


def fit_lws(problem: Problem, settings: LwsSettings) -> Fit:
    """One learned factor for each class's weight and bias, from class-balanced batches."""
    stops = [settings.steps] if settings.steps else LWS_STEPS
    scales = problem.resources.cache.shared(
        "lws",
        lambda: _learn_scales(problem, stops, settings.score_scale),
        (problem.train.digest, problem.head.digest, problem.seed, settings),
    )
    index, notes = len(stops) - 1, []
    if len(stops) > 1 and problem.val is not None:
        candidates = [partial(torch.mul, other=each) for each in scales]
        index = best_rescoring(problem, problem.val, problem.head, candidates)
    elif len(stops) > 1:
        notes = [default_note("method.steps", stops[index])]
    chosen = scales[index].cpu()
    head = Head(problem.head.weight * chosen[:, None], problem.head.bias * chosen)
    return Fit(head, {"steps": stops[index]}, notes)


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
