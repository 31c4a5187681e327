"""Training AlphaNet as a method, and applying a trained network."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import torch
from lightning import Callback
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor, nn

from alphanet_pl.alphanet.callbacks import BestEpoch, SeededEpochs
from alphanet_pl.alphanet.checkpoint_format import find_resumable
from alphanet_pl.alphanet.datamodule import ScoredFeatures
from alphanet_pl.alphanet.frozen_head import find_neighbours, trained_rare_and_base
from alphanet_pl.alphanet.hyperparameters import MODULE_KEYS, AlphaNetSettings, logged_key
from alphanet_pl.alphanet.module import AlphaNet
from alphanet_pl.evaluation.objectives import METRIC_OF
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.selection.grid_search import edge_note
from alphanet_pl.system.errors import InputError, Option
from alphanet_pl.system.global_state import seeded
from alphanet_pl.system.settings import TARGET, build, factory
from alphanet_pl.system.trainer import BetweenEpochs, quiet_trainer


def build_module(data: ScoredFeatures, settings: AlphaNetSettings) -> AlphaNet:
    """Build the LightningModule, with the user's network or subclass if the settings name one."""
    problem = data.problem
    arguments = settings.model_dump(include={*MODULE_KEYS}, exclude_defaults=True)
    if problem.objective:
        arguments["objective"] = problem.objective
    if settings.network:
        k, width = find_neighbours(problem, settings).shape[1], problem.head.width
        sizes = {"in_features": (k + 1) * width, "out_features": k, "k": k, "width": width}
        arguments["network"] = build(settings.network, "method.network", nn.Module, **sizes)
    if not settings.module:
        return AlphaNet(data, **arguments)
    try:
        module = factory(settings.module, "method.module")(data, **arguments)
    except TypeError as error:
        raise _no_subclass(settings.module[TARGET], f"cannot be built ({error})") from error
    if not isinstance(module, AlphaNet):
        raise _no_subclass(settings.module[TARGET], f"gives a {type(module).__name__}")
    return module


@contextmanager
def seeded_callbacks(problem: Problem, settings: AlphaNetSettings) -> Iterator[list[Callback]]:
    """Build the user's callbacks. Meanwhile, the user's code draws from the job's seed."""
    if not (settings.network or settings.module or settings.callbacks):
        yield []
        return
    with seeded(problem.seed, problem.resources.device):
        named = (settings.callbacks or {}).items()
        own = [build(config, f"callbacks.{name}", Callback) for name, config in named]
        yield [SeededEpochs(problem.seed), *own]


def _no_subclass(target: str, found: str) -> InputError:
    return InputError(
        f"method.module.{TARGET}={target} {found}. Name a subclass of alphanet_pl.AlphaNet that "
        "takes (data, **settings), and give its own arguments as +method.module.NAME=VALUE."
    )


# Settings that Lightning refuses with a built-in exception.
_OTHER_REFUSALS = ("conditioned on metric", "`val_check_interval`")
ONE_NEIGHBOUR = (
    "With k=1 each coefficient is +1 or -1 and has no gradient, so the result is decided by the "
    "seed. Use k=2 or more."
)


def fit_alphanet(problem: Problem, settings: AlphaNetSettings) -> Fit:
    """Train AlphaNet, and keep the epoch that did best on validation data."""
    data, best = (
        ScoredFeatures(problem, settings),
        BestEpoch(settings, problem.resources.on_history),
    )
    with seeded_callbacks(problem, settings) as callbacks:
        module = build_module(data, settings)
        _train(module, data, settings, [best, *callbacks])
    if not best.history:
        raise InputError("Training was stopped before its first step. Raise trainer.max_time.")
    if best.epoch:
        module.load_state_dict(best.weights)
    fit, k = _fit_of(module.float()), module.frozen.neighbours.shape[1]
    chosen: dict[str, float] = {"epoch": best.epoch or len(best.history)}
    return replace(
        fit,
        chosen=chosen | ({"k": k} if k != settings.k else {}),
        notes=[*fit.notes, *_notes(problem, settings, best, k)],
        history=best.history,
        trials=_trials(problem, settings, best),
    )


def apply_network(problem: Problem, settings: AlphaNetSettings, weights: dict[str, Tensor]) -> Fit:
    """Correct the problem's rare classes, whether or not the network was trained on them."""
    if own := settings.network or settings.module:
        raise InputError(
            f"This run was trained with {own.get(TARGET)}, and code that a run names is never "
            "loaded. Build alphanet_pl.AlphaNet(data, network=...) yourself, load the run's "
            "network.safetensors into its .network, and call .linear()."
        )
    k = len(weights[f"biases.{len(settings.hidden)}"])
    trained_width = weights["weights.0"].shape[1] // (k + 1)
    if problem.head.width != trained_width:
        raise InputError(
            f"The network was trained on a head of width {trained_width}, and this head has "
            f"width {problem.head.width}. Use a head on the same features."
        )
    if (found := len(trained_rare_and_base(problem)[1])) < k:
        raise InputError(
            f"The network takes k={k} neighbours, and {problem.train.features.source} has "
            f"{found} base classes. Train again on this data."
        )
    module = build_module(ScoredFeatures(problem, settings), settings.model_copy(update={"k": k}))
    module.network.load_state_dict(weights)
    with problem.threads():
        return _fit_of(module)


def _train(
    module: AlphaNet, data: ScoredFeatures, settings: AlphaNetSettings, own: Sequence[Callback]
) -> None:
    resources, has_val = data.problem.resources, data.problem.val is not None
    options = {"max_epochs": settings.epochs, **resources.watching(), **(settings.trainer or {})}
    callbacks = [*own, *options.pop("callbacks", ())]
    if any(isinstance(callback, ProgressBar) for callback in callbacks):
        options["enable_progress_bar"] = True
    if not has_val:
        options["limit_val_batches"] = 0
        _require_no_monitor(callbacks)
    between = BetweenEpochs(
        resources.checkpoint, resources.checkpoint_seconds, resources.on_progress
    )
    try:
        with quiet_trainer(resources.device, between, callbacks, **options) as trainer:
            trainer.fit(module, datamodule=data, ckpt_path=find_resumable(resources.checkpoint))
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


def _fit_of(module: AlphaNet) -> Fit:
    """A rare class without training samples is its own neighbour, with coefficients of 0."""
    frozen, alphas = module.frozen, module.settled_coefficients()
    few, k = frozen.splits.few, alphas.shape[1]
    is_corrected = torch.isin(few, frozen.rare)
    coefficients, neighbours = alphas.new_zeros(len(few), k), few[:, None].repeat(1, k)
    coefficients[is_corrected], neighbours[is_corrected] = alphas, frozen.neighbours
    left = len(few) - len(frozen.rare)
    return Fit(
        frozen.corrected(alphas),
        notes=[f"Rare classes without training samples keep their rows: {left}."] if left else [],
        coefficients=coefficients,
        neighbours=neighbours,
        network={
            name: value.clone(memory_format=torch.contiguous_format)
            for name, value in module.network.state_dict().items()
        },
    )


def _trials(problem: Problem, settings: AlphaNetSettings, best: BestEpoch) -> Tensor | None:
    """Only if choosing among whole epochs was surely the one use of validation data."""
    is_plain = not (settings.module or settings.callbacks or settings.trainer)
    if problem.val is None or not (is_plain and best.predictions):
        return None
    return torch.cat(best.predictions).view(-1, len(problem.val)).cpu()


def _notes(problem: Problem, settings: AlphaNetSettings, best: BestEpoch, k: int) -> Iterator[str]:
    if k == 1:
        yield ONE_NEIGHBOUR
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
    elif best.epoch == settings.min_epochs < settings.epochs and _was_better_before(problem, best):
        yield edge_note("the epoch", best.epoch, Option("method.min_epochs"))


def _was_better_before(problem: Problem, best: BestEpoch) -> bool:
    measure = METRIC_OF[problem.objective or AlphaNetSettings.traits.default_objective]
    column = logged_key("val", measure, "overall").replace("/", "_")
    figures = [row.get(column) or 0.0 for row in best.history[: best.epoch]]
    return max(figures) > figures[-1]
