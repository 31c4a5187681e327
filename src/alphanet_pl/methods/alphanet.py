"""AlphaNet as a method: the steps of `train.fit_alphanet`, and applying a trained network."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor, nn
from torchmetrics import Metric

from alphanet_pl.alphanet.callbacks import BestEpoch, SeededEpochs
from alphanet_pl.alphanet.datamodule import FeatureDataModule
from alphanet_pl.alphanet.hyperparameters import MODULE_KEYS, column_of_key, logged_key
from alphanet_pl.alphanet.module import AlphaNet
from alphanet_pl.alphanet.network import evaluation_mode
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.evaluation.objectives import METRIC_OF
from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.selection.grid_search import edge_note
from alphanet_pl.system.errors import InputError, Option
from alphanet_pl.system.global_state import seeded
from alphanet_pl.system.settings import TARGET, build, build_function, factory
from alphanet_pl.system.trainer import BetweenEpochs, quiet_trainer

# Lightning refuses these settings with a built-in exception rather than its own.
_OTHER_REFUSALS = ("conditioned on metric", "`val_check_interval`")
# Two scores this close, relative to the largest, may swap when they are summed in another order.
_ROUNDING = 1e-4


# Building each piece from the settings


def seed_own_code(problem: Problem, settings: AlphaNetSettings) -> AbstractContextManager[None]:
    """Return a context in which the user's own parts, if there are any, draw from the seed."""
    has_own_code = any(settings.targets())
    return seeded(problem.seed, problem.resources.device) if has_own_code else nullcontext()


def build_datamodule(problem: Problem, settings: AlphaNetSettings) -> FeatureDataModule:
    """Build the LightningDataModule, with the user's sampler if the settings name one."""
    sampler = None
    if settings.sampler:
        sampler = build_function(settings.sampler, "method.sampler", rho=settings.rho)
    return FeatureDataModule(
        problem.head,
        problem.splits,
        problem.train,
        problem.val,
        settings=settings,
        sampler=sampler,
        seed=problem.seed,
        cache=problem.resources.cache,
        score_bytes=problem.resources.score_bytes,
    )


def build_model(
    data: FeatureDataModule, settings: AlphaNetSettings, objective: str | None = None
) -> AlphaNet:
    """Build the LightningModule, with each of the user's parts that the settings name."""
    arguments = settings.model_dump(include={*MODULE_KEYS}, exclude_defaults=True)
    if objective:
        arguments["objective"] = objective
    k, width = data.usable_k(settings.k), data.head.width
    if config := settings.network:
        sizes = {"in_features": (k + 1) * width, "out_features": k, "k": k, "width": width}
        arguments["network"] = build(config, "method.network", nn.Module, **sizes)
    if config := settings.neighbours:
        arguments["neighbours"] = build_function(config, "method.neighbours", seed=data.seed)
    if config := settings.constraint:
        arguments["constraint"] = build_function(config, "method.constraint")
    if settings.metrics:
        size = "num_labels" if data.task is MULTILABEL else "num_classes"
        task = {"task": data.task.name, size: data.head.classes}
        arguments["metrics"] = {
            name: build(config, f"method.metrics.{name}", Metric, **task)
            for name, config in settings.metrics.items()
        }
    if config := settings.module:
        return _build_subclass(config, data, arguments)
    return AlphaNet(data, **arguments)


def _build_subclass(
    config: dict[str, Any], data: FeatureDataModule, arguments: dict[str, Any]
) -> AlphaNet:
    name = f"method.module.{TARGET}={config.get(TARGET)}"
    fix = (
        "Name a subclass of alphanet_pl.AlphaNet that takes (data, **settings), and give its own "
        "arguments as +method.module.NAME=VALUE."
    )
    try:
        module = factory(config, "method.module")(data, **arguments)
    except TypeError as error:
        raise InputError(f"{name} cannot be built ({error}). {fix}") from error
    if not isinstance(module, AlphaNet):
        raise InputError(f"{name} gives a {type(module).__name__}. {fix}")
    return module


def build_callbacks(problem: Problem, settings: AlphaNetSettings) -> list[Callback]:
    """Build the user's callbacks, and one that keeps the user's code repeatable."""
    named = (settings.callbacks or {}).items()
    own = [build(config, f"callbacks.{name}", Callback) for name, config in named]
    return [SeededEpochs(problem.seed), *own] if any(settings.targets()) else []


@contextmanager
def build_trainer(
    problem: Problem, settings: AlphaNetSettings, callbacks: Sequence[Callback]
) -> Iterator[Trainer]:
    """Yield the Trainer, with the job's loggers, and report settings that Lightning refuses."""
    resources = problem.resources
    options = {"max_epochs": settings.epochs, **resources.watching(), **(settings.trainer or {})}
    callbacks = [*callbacks, *options.pop("callbacks", ())]
    if any(isinstance(callback, ProgressBar) for callback in callbacks):
        options["enable_progress_bar"] = True
    if problem.val is None:
        options["limit_val_batches"] = 0
        _require_no_monitor(callbacks)
    saving = BetweenEpochs(
        resources.checkpoint, resources.checkpoint_seconds, resources.on_progress
    )
    try:
        with quiet_trainer(resources.device, saving, callbacks, **options) as trainer:
            yield trainer
    except (MisconfigurationException, RuntimeError, ValueError) as error:
        is_refusal = any(words in str(error) for words in _OTHER_REFUSALS)
        if not (is_refusal or isinstance(error, MisconfigurationException)):
            raise
        raise InputError(f"Lightning refuses the trainer or callbacks settings: {error}") from error


def _require_no_monitor(callbacks: Sequence[Callback]) -> None:
    for callback in callbacks:
        if str(monitor := getattr(callback, "monitor", None)).startswith("val/"):
            raise InputError(
                f"{type(callback).__name__} monitors {monitor}, and there is no validation data. "
                "Provide some, monitor train/loss, or leave the callback out."
            )


# After training


def collect_fit(
    model: AlphaNet, best: BestEpoch, problem: Problem, settings: AlphaNetSettings
) -> Fit:
    """Return the model's corrected head, with all that a run folder records about its training."""
    fit, k = _fit_of(model.float()), model.neighbours.shape[1]
    chosen: dict[str, float] = {"epoch": best.epoch or len(best.history)}
    # An epoch that was not validated lacks the columns of the user's metrics.
    columns = dict.fromkeys(column for row in best.history for column in row)
    if best.trials:
        predictions = torch.stack([torch.cat(trial["predictions"]) for trial in best.trials])
        alphas = [trial["alphas"] for trial in best.trials]
        fit = replace(
            fit,
            trials=predictions.long(),
            trial_head=lambda index: model.corrected_head(alphas[index]),
        )
    return replace(
        fit,
        chosen=chosen | ({"k": k} if k != settings.k else {}),
        notes=[*fit.notes, *_training_notes(model, best, problem, settings)],
        history=[columns | row for row in best.history],
    )


def check_saved_head(
    head: Head, best: BestEpoch, problem: Problem, settings: AlphaNetSettings
) -> None:
    """Fail unless the head gives the validation accuracy of the epoch that it was taken from."""
    saw_all_of_val = not {"limit_val_batches", "fast_dev_run"} & {*(settings.trainer or {})}
    if problem.val is None or not saw_all_of_val:
        return
    for key, (value, n_labels) in _validation_metrics(head, problem, problem.val).items():
        gap = abs(best.metrics.get(key, value) - value)
        # One changed prediction moves an accuracy by 100 / n points, and an F1 by up to twice that.
        if gap > 1e-4 and gap > 200 * _count_near_ties(head, problem.val) / n_labels:
            raise InputError(
                f"The corrected head is not the model that was trained: {key} was "
                f"{best.metrics[key]:.2f} in epoch {best.epoch}, and is {value:.2f} for the head. "
                "Make every change to the scores in `rare_scores` or `coefficients`, and keep any "
                "state that they depend on in parameters or buffers."
            )


def _validation_metrics(head: Head, problem: Problem, val: Samples) -> dict[str, tuple[float, int]]:
    """Return a head's accuracies or micro-F1 by logged key, each with its number of true labels."""
    counts = val.class_counts(head.classes)
    if val.task is MULTILABEL:
        micro = problem.evaluate_multilabel(head, val).objective_value("f1_micro")
        return {logged_key("val", "f1_micro", "overall"): (micro, max(1, int(counts.sum())))}
    top1, masks = problem.evaluate(head, val).accuracy["top1"], problem.splits.masks
    return {
        logged_key("val", "top1", group): (value, int(counts[masks[group]].sum()))
        for group in ("overall", "few")
        if (value := top1[group]) is not None
    }


def _count_near_ties(head: Head, samples: Samples) -> int:
    """Count the predictions that rounding could change."""
    count = 0
    for _, features in samples.features.chunks(head.classes):
        scores = head.scores(features)
        margins = scores if samples.task is MULTILABEL else scores.topk(2).values.diff()
        count += int((margins.abs() <= _ROUNDING * scores.abs().amax(dim=1, keepdim=True)).sum())
    return count


def _fit_of(model: AlphaNet) -> Fit:
    """Return the model's head, coefficients and network.

    A rare class without training samples is listed as its own neighbour, with coefficients of 0.
    """
    with evaluation_mode(model, model.device):
        alphas = model.coefficients()
    few, k = model.frozen.class_groups.few, alphas.shape[1]
    is_corrected = torch.isin(few, model.rare)
    coefficients, neighbours = alphas.new_zeros(len(few), k), few[:, None].repeat(1, k)
    coefficients[is_corrected], neighbours[is_corrected] = alphas, model.neighbours
    left = len(few) - len(model.rare)
    return Fit(
        model.corrected_head(alphas),
        notes=[f"Rare classes without training samples keep their rows: {left}."] if left else [],
        coefficients=coefficients,
        neighbours=neighbours,
        network={
            name: value.clone(memory_format=torch.contiguous_format)
            for name, value in model.network.state_dict().items()
        },
    )


def _training_notes(
    model: AlphaNet, best: BestEpoch, problem: Problem, settings: AlphaNetSettings
) -> Iterator[str]:
    k = model.neighbours.shape[1]
    if k == 1 and not settings.constraint:
        yield (
            "With k=1 each coefficient is +1 or -1 and has no gradient, so the result is decided "
            "by the seed. Use k=2 or more."
        )
    if k != settings.k:
        yield f"There are only {k} base classes, so k={k} is used."
    if problem.val is None:
        yield "There is no validation data, so the last epoch is kept."
    elif not best.epoch:
        first = min(settings.min_epochs, settings.epochs)
        yield f"Nothing was validated from epoch {first} on, so the last epoch is kept."
    if len(best.history) < settings.epochs:
        yield f"Training was stopped before all {settings.epochs} epochs had run."
    elif best.epoch == settings.epochs > settings.min_epochs:
        yield edge_note("the epoch", best.epoch, Option("epochs"))
    elif best.epoch == settings.min_epochs < settings.epochs and _was_better_before(model, best):
        yield edge_note("the epoch", best.epoch, Option("method.min_epochs"))


def _was_better_before(model: AlphaNet, best: BestEpoch) -> bool:
    """Return whether an epoch before `min_epochs` did better than the one that was kept."""
    column = column_of_key(logged_key("val", METRIC_OF[model.objective], "overall"))
    values = [row.get(column) or 0.0 for row in best.history[: best.epoch]]
    return max(values) > values[-1]


# Transfer


def apply_network(problem: Problem, settings: AlphaNetSettings, weights: dict[str, Tensor]) -> Fit:
    """Correct the problem's rare classes with a network that may have been trained on others."""
    if own := settings.network or settings.module or settings.neighbours or settings.constraint:
        raise InputError(
            f"This run was trained with {own.get(TARGET)}, and code that a run names is never "
            "loaded. Build alphanet_pl.AlphaNet with your own parts, load the run's "
            "network.safetensors into its .network, and call .linear()."
        )
    k = len(weights[f"biases.{len(settings.hidden)}"])
    trained_width = weights["weights.0"].shape[1] // (k + 1)
    if problem.head.width != trained_width:
        raise InputError(
            f"The network was trained on a head of width {trained_width}, and this head has "
            f"width {problem.head.width}. Use a head on the same features."
        )
    # The run's sampler and metrics mattered only in training, and must not be loaded either.
    settings = settings.model_copy(update={"k": k, "sampler": None, "metrics": None})
    data = build_datamodule(problem, settings)
    if len(data.base) < k:
        raise InputError(
            f"The network takes k={k} neighbours, and {problem.train.features.source} has "
            f"{len(data.base)} base classes. Train again on this data."
        )
    model = build_model(data, settings)
    model.network.load_state_dict(weights)
    with problem.threads():
        return _fit_of(model)
