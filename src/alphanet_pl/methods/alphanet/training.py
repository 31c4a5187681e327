"""Training AlphaNet, and applying a trained network."""

import logging
import pickle
import zipfile
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from alphanet_pl.methods.alphanet.datamodule import CachedFeatures
from alphanet_pl.methods.alphanet.frozen_scores import TrainingScores, ValidationScores
from alphanet_pl.methods.alphanet.module import CHECKPOINT_FORMAT, CHECKPOINT_KEY, AlphaNet
from alphanet_pl.methods.alphanet.neighbours import find_neighbours
from alphanet_pl.methods.alphanet.network import CoefficientNetwork, combine, with_own_class
from alphanet_pl.methods.alphanet.sampler import RhoSampler
from alphanet_pl.methods.alphanet.settings import AlphaNetSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.system.digest import digest_of
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.trainer import AtomicCheckpointIO, BetweenEpochs, quiet_trainer

log = logging.getLogger(__name__)

ONE_NEIGHBOUR = (
    "With k=1 each coefficient is +1 or -1 and has no gradient, so the result is decided by the "
    "seed. Use k=2 or more."
)


def fit_alphanet(problem: Problem, settings: AlphaNetSettings) -> Fit:
    resources = problem.resources
    neighbours = find_neighbours(problem, settings)
    module = AlphaNet(problem.head, problem.splits, neighbours, settings, problem.seed)
    with quiet_trainer(
        resources.device,
        BetweenEpochs(resources.checkpoint, resources.checkpoint_seconds, resources.on_progress),
        max_epochs=settings.epochs,
        limit_val_batches=0 if problem.val is None else None,
    ) as trainer:
        data = cached_features(problem, settings)
        trainer.fit(module, datamodule=data, ckpt_path=_resumable(resources.checkpoint))

    notes = [ONE_NEIGHBOUR] if settings.k == 1 else []
    if problem.val is None:
        notes.append("There is no validation data, so the last epoch is kept.")
    fit = apply_network(problem, settings, module.best_network)
    return replace(fit, chosen={"epoch": module.best_epoch}, notes=notes, history=module.history)


def apply_network(problem: Problem, settings: AlphaNetSettings, weights: dict[str, Tensor]) -> Fit:
    """Correct the problem's rare classes, whether or not the network was trained on them."""
    head, few = problem.head, problem.splits.few
    trained_width = weights["weights.0"].shape[1] // (settings.k + 1)
    if head.width != trained_width:
        raise InputError(
            f"The network was trained on a head of width {trained_width}, and this head has "
            f"width {head.width}. Use a head on the same features."
        )
    neighbours = find_neighbours(problem, settings)
    network = CoefficientNetwork(head.width, settings, problem.seed)
    network.load_state_dict(weights)
    inputs = head.weight[with_own_class(few, neighbours)].flatten(1)
    with torch.no_grad():
        alphas = network(inputs).alphas
    corrected = combine(head, few, neighbours, alphas)
    return Fit(corrected, coefficients=alphas, neighbours=neighbours, network=weights)


def cached_features(problem: Problem, settings: AlphaNetSettings) -> CachedFeatures:
    train, val, head, splits = problem.train, problem.val, problem.head, problem.splits
    cache, device = problem.resources.cache, problem.resources.device
    room, scale = problem.resources.score_bytes, settings.score_scale
    version = (head.digest, digest_of(splits.few), device, room)
    val_scores = None
    if val is not None:
        room //= 2
        val_scores = cache.shared(
            "val_scores",
            lambda: ValidationScores(val, head, splits, device, room, cache),
            (val.digest, *version),
        )
    train_scores = cache.shared(
        "train_scores",
        lambda: TrainingScores(train, head, splits, scale, device, room, cache),
        (train.digest, scale, room, *version),
    )
    sampler = RhoSampler(train.labels, splits.base, settings.rho, problem.seed)
    return CachedFeatures(train_scores, val_scores, sampler, settings.batch_size)


def _resumable(path: Path | None) -> Path | None:
    """`path` if training can go on from it. Starting again gives the same result, only later."""
    if path is None or not path.exists():
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        state = AtomicCheckpointIO().load_checkpoint(path)[CHECKPOINT_KEY]
        version, epochs = state["format"], len(state["history"])
    except (
        zipfile.BadZipFile,
        pickle.UnpicklingError,
        RuntimeError,
        KeyError,
        OSError,
        EOFError,
        ValueError,
    ):
        log.warning(f"{path} is damaged, so training starts again.")
        return None
    if version > CHECKPOINT_FORMAT:
        raise InputError(f"{path} has format {version}, from a later alphanet_pl. Upgrade it.")
    log.info(f"Resuming after epoch {epochs}.")
    return path
