"""The linear head of a layer, a pair of arrays, a scikit-learn model or a Pipeline."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features, without_single_axes
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.heads.agreement import gives_scores
from alphanet_pl.heads.candidates import expand_binary_head
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.torch_internals import has_forward_hooks

# In metrics.json, the `inputs` of a head that stood at the end of a Pipeline.
PIPELINE = "pipeline"
_SOURCE = "the head"
_PROBES = 64


def read_head(head: Any) -> Head:
    """Read the head of an `nn.Linear`, a (weight, bias) pair or a scikit-learn classifier."""
    if isinstance(head, nn.Linear):
        linear = _head(head.weight, head.bias) if _is_plain(head) else _measure_head(head)
    elif isinstance(head, tuple | list) and len(head) == 2:
        linear = _head(*head)
    elif hasattr(head, "coef_") and hasattr(head, "classes_"):
        if hasattr(head, "support_vectors_") and len(head.classes_) > 2:
            raise InputError(
                f"The head, a {type(head).__name__}, has a row for each pair of classes and not "
                "for each class. Use LinearSVC or LogisticRegression."
            )
        weight = np.atleast_2d(as_array(head.coef_, _SOURCE))
        linear = _head(weight, np.broadcast_to(head.intercept_, len(weight)))
    else:
        raise InputError(
            f"The head is a {type(head).__name__}. Give an nn.Linear, a (weight, bias) pair, a "
            "fitted scikit-learn linear classifier or a Pipeline that ends in one, or None to "
            "have one fitted."
        )
    return expand_binary_head(linear)


def require_same_scores(head: Any, linear: Head, features: Features) -> None:
    """Check a custom layer on real features, which it may clip though it is linear on probes."""
    if isinstance(head, nn.Linear) and not _is_plain(head):
        rows = features.rows(torch.linspace(0, len(features) - 1, _PROBES).long())
        with _evaluating(head):
            if not _agree(head, linear, rows):
                raise _not_linear(head)


def _head(weight: Any, bias: Any) -> Head:
    return Head.from_arrays(
        without_single_axes(as_array(weight, _SOURCE), 2),
        None if bias is None else without_single_axes(as_array(bias, _SOURCE), 1),
        _SOURCE,
    )


def _is_plain(layer: nn.Linear) -> bool:
    return (
        type(layer) is nn.Linear and not has_forward_hooks(layer) and "forward" not in vars(layer)
    )


@contextmanager
def _evaluating(layer: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in layer.modules()}
    # Not `eval()`: some layers merge their weights when it is called.
    for module in modes:
        module.training = False
    try:
        with torch.no_grad():
            yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def _measure_head(layer: nn.Linear) -> Head:
    """The layer's weight and bias if they give its scores; else the linear map that does."""
    if any(map(nn.parameter.is_lazy, layer.parameters())):
        raise InputError("The head is a lazy layer that has no weights yet. Train it first.")
    width = layer.in_features
    probes = torch.randn(_PROBES, width, generator=torch.Generator().manual_seed(0))
    probes *= torch.logspace(-1, 1, _PROBES)[:, None]
    with _evaluating(layer):
        # This also lets hooks, such as those of pruning, bring `weight` up to date.
        bias = _scores(layer, torch.zeros(1, width))[0]
        stored = _head(layer.weight, layer.bias)
        if stored.width == width and _agree(layer, stored, probes):
            return stored
        # Long steps keep the weights' digits from being lost in the bias.
        step = 1024 if _dtype(layer).itemsize >= 4 else 16
        blocks = (nn.functional.one_hot(rows, width) for rows in torch.arange(width).split(1024))
        weight = torch.cat([_scores(layer, step * block) - bias for block in blocks]).T / step
        measured = Head(weight.contiguous(), bias)
        if not _agree(layer, measured, probes):
            raise _not_linear(layer)
    return measured


def _scores(layer: nn.Linear, features: Tensor) -> Tensor:
    like = next(layer.parameters(), features.float())
    try:
        with torch.autocast(like.device.type, enabled=False):
            scores = layer(features.to(like))
    # The user's own code runs here, and may raise anything.
    except Exception as error:
        raise _not_linear(layer, f"cannot be run on features alone ({error})") from error
    if not isinstance(scores, Tensor) or scores.ndim != 2 or len(scores) != len(features):
        raise _not_linear(layer, "does not return one row of scores a sample")
    return scores.float().cpu()


def _dtype(layer: nn.Linear) -> torch.dtype:
    like = next(layer.parameters(), torch.empty(0))
    # A GPU may multiply in TF32, which is as precise as half precision.
    is_rounded = not like.is_floating_point() or (like.is_cuda and like.dtype != torch.bfloat16)
    return torch.half if is_rounded else like.dtype


def _agree(layer: nn.Linear, head: Head, features: Tensor) -> bool:
    outputs = _scores(layer, features)
    if outputs.shape[1] == 1 and head.classes == 2:
        outputs = nn.functional.pad(outputs, (1, 0))
    return gives_scores(head, features, outputs, _dtype(layer))


def _not_linear(layer: nn.Linear, problem: str = "") -> InputError:
    problem = problem or "gives scores that are not linear in its features, as a cosine head does"
    return InputError(
        f"The head, a {type(layer).__name__} with its own forward or with hooks, {problem}. Give "
        "(weight, bias) with any scale applied, and the features that it multiplies them by."
    )


def split_pipeline(model: Any) -> tuple[tuple[Any, ...], Any]:
    """Split a fitted scikit-learn model into its transformers and its linear classifier.

    Anything that is not a scikit-learn estimator is returned as it is, with no transformers.
    """
    base = sys.modules.get("sklearn.base")
    if base is None or not isinstance(model, base.BaseEstimator):
        return (), model
    if type(model).__name__ == "FrozenEstimator":
        return split_pipeline(model.estimator)
    if hasattr(model, "best_estimator_"):
        return split_pipeline(model.best_estimator_)
    if hasattr(model, "steps"):
        *earlier, last = (step for _, step in model.steps)
        later, head = split_pipeline(last)
        return (*filter(_applies_to_new_samples, earlier), *later), head
    if not hasattr(model, "classes_"):
        raise InputError(f"The {type(model).__name__} is not a fitted classifier. Fit one first.")
    if not hasattr(model, "coef_"):
        raise InputError(
            f"The {type(model).__name__} is not a linear classifier: it has no coef_. Use one such "
            "as LogisticRegression, or give its predict_proba to correct_scores."
        )
    return (), model


def apply_steps(steps: Sequence[Any], samples: Any, source: str) -> Any:
    """Pass samples through a Pipeline's fitted transformers."""
    for step in steps:
        names = list(getattr(step, "feature_names_in_", ()))
        columns = list(getattr(samples, "columns", ()))
        if names and names != columns and set(names) <= set(columns):
            samples = samples[names]
        try:
            samples = step.transform(samples)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(
                f"{source}: the Pipeline's {type(step).__name__} failed ({error}). Give the "
                "samples as the fitted Pipeline takes them, before any of its steps."
            ) from error
    return samples


def _applies_to_new_samples(step: Any) -> bool:
    """An imbalanced-learn sampler acts in training only."""
    return not (step is None or isinstance(step, str) or hasattr(step, "fit_resample"))
