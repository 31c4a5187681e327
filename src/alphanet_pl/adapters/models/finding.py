"""Finding the layer that gives a model's outputs, or saying why none does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.adapters.models.agreement import gives_scores
from alphanet_pl.adapters.models.layers import OTHER_WAYS, Layer, is_linear, read_layer
from alphanet_pl.adapters.models.tracing import LayerTrace, ModelTrace
from alphanet_pl.core.head import Head
from alphanet_pl.system.errors import InputError, listed

_MOST_TRIED = 8
_WRAPPERS = ("module", "_orig_mod")


@dataclass(frozen=True)
class HeadLayer:
    """The layer that is taken as a model's head.

    Attributes:
        name: its name in the model; empty if it is the model.
        layer: the module.
        head: its weight and bias, with one row if the layer has one.
        later: the modules that ran after it, for messages.
        is_stated: whether the user named it.
    """

    name: str
    layer: Layer
    head: Head
    later: list[str]
    is_stated: bool

    @property
    def title(self) -> str:
        """How messages name it."""
        name = repr(self.name) if self.name else "the model itself"
        return f"head={name}" if self.is_stated else f"{name}, which was taken as the head"

    def mismatch_error(self, trace: LayerTrace, part: str) -> InputError:
        """The error for a batch on which this layer does not give the model's outputs."""
        mend = "" if self.is_stated else "If another layer is the head, name it with head=NAME. "
        return InputError(
            f"{part}: the model's outputs are not features × weight + bias of {self.title}: "
            f"{_describe_mismatch(self, trace)}. {mend}{OTHER_WAYS}"
        )


def layers_named(model: nn.Module, name: str) -> list[nn.Module]:
    """The linear layers at or below `name`, which may or may not spell out wrappers."""
    modules = dict(model.named_modules(remove_duplicate=False))
    words = str(name).split(".")
    while ".".join(words) not in modules and words[0] in _WRAPPERS and len(words) > 1:
        words = words[1:]
    module = modules.get(".".join(words), modules.get(f"base_model.model.{name}"))
    layers = [] if module is None else [each for each in module.modules() if is_linear(each)]
    if not layers:
        problem = "is not in the model" if module is None else f"is a {type(module).__name__}"
        names = [key for key, each in modules.items() if is_linear(each)][-5:]
        raise InputError(
            f"head={name!r} {problem}. Name a linear layer or a 1×1 convolution; the model's last "
            f"are: {listed(names) or 'none'}."
        )
    return layers


def find_head(
    model: nn.Module,
    seen: ModelTrace,
    stated: str | None,
    part: str,
    trace_of: Callable[[Layer], LayerTrace],
    could_score: Callable[[Tensor, int], bool],
) -> tuple[HeadLayer, LayerTrace]:
    """The one linear layer that gives the model's outputs on a batch, and its trace.

    Args:
        model: without wrappers.
        seen: a pass over the batch.
        stated: the user's name for the head, if any.
        part: where the batch is from.
        trace_of: runs the batch again, and watches a layer.
        could_score: whether an output has the shape of the scores of this many classes.
    """
    names = {module: name for name, module in model.named_modules()}
    allowed = names if stated is None else layers_named(model, stated)
    layers: list[Any] = [each for each in seen.modules if is_linear(each) and each in allowed]
    if not layers:
        which = "of the model" if stated is None else "named by head="
        raise InputError(
            f"No nn.Linear or 1×1 convolution {which} ran in its forward pass in eval mode. A "
            f"cosine or quantised head, or one that uses its weight directly, cannot be corrected "
            f"in place. {OTHER_WAYS}"
        )

    def as_head(layer: Any) -> HeadLayer:
        after = seen.modules[seen.modules.index(layer) + 1 :]
        later = [f"{names[m]} ({type(m).__name__})" for m in after if not any(m.children())]
        head = read_layer(layer, names[layer])
        return HeadLayer(names[layer], layer, head, later, stated is not None)

    fitting = [m for m in layers if any(could_score(x, len(m.weight)) for x in seen.outputs)]
    fitting = fitting[-_MOST_TRIED:]
    traces = {layer: trace_of(layer) for layer in fitting or layers[-1:]}
    matching = [m for m in fitting if traces[m].features(as_head(m).head) is not None]
    # A model may also return its features, which an earlier linear layer gave.
    fed = [each for layer in matching for each in traces[layer].inputs]
    heads = [m for m in matching if not any(_same(traces[m].layer_outputs[-1], x) for x in fed)]
    if len(heads) > 1:
        raise InputError(
            f"The model returns the outputs of {listed(repr(names[m]) for m in heads)}. "
            "Name the one that scores these labels with head=NAME."
        )
    if not matching:
        last = [*traces][-1]
        raise as_head(last).mismatch_error(traces[last], part)
    layer = (heads or matching)[-1]
    return as_head(layer), traces[layer]


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.equal(first, second.to(first.device))


def _describe_mismatch(found: HeadLayer, trace: LayerTrace) -> str:
    if not trace.inputs or not trace.layer_outputs:
        return "it did not run on one of the batches"
    given, own = trace.inputs[-1].float(), trace.layer_outputs[-1].float()
    head = found.head.to(given.device)
    if not all(each.isfinite().all() for each in (given, own)):
        return "a batch gave values that are not finite, so check its samples"
    given_rows, own_rows = (torch.atleast_2d(each).flatten(0, -2) for each in (given, own))
    if not gives_scores(head, given_rows, own_rows, trace.dtype):
        return f"this {type(found.layer).__name__}, or a hook on it, computes something else"
    outputs, features = trace.scores(head.classes), next(trace.candidate_features(), None)
    if not outputs or features is None:
        shapes = listed(tuple(each.shape) for each in trace.outputs) or "no tensor of scores"
        return (
            f"it gives {tuple(own.shape)} and the model returns {shapes}, where each label "
            f"needs {head.classes} scores"
        )
    scores = functional.linear(features, head.weight, head.bias)
    output = outputs[0].to(scores)
    factor = (scores * output).sum() / scores.square().sum()
    gap = float((output - scores).abs().max())
    if (output - factor * scores).abs().max() < gap / 100:
        return f"the model multiplies its scores by {float(factor):.4g}"
    if len(scores) > 1 and (output - scores).std(dim=0).max() < gap / 100:
        return "the model adds a number of its own to each class's score"
    cause = (
        f"{listed(found.later, 4)} ran after it" if found.later else "forward changes its scores"
    )
    return f"{cause}, and they differ by up to {gap:.3g}"
