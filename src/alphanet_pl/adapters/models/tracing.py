"""Tracing a forward pass, to find the layer that gives a model's scores and to read its inputs."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.adapters.models.calls import Call
from alphanet_pl.adapters.models.layers import OTHER_WAYS, Layer, is_linear, read_layer, scaled
from alphanet_pl.adapters.models.linear_layers import output_activation
from alphanet_pl.core.head import Head
from alphanet_pl.system.errors import InputError, listed

# Where transformers, and torchvision's segmentation models, put their scores.
_SCORE_KEYS = ("logits", "out")
_MAX_CANDIDATES = 8
_WRAPPERS = ("module", "_orig_mod")


def output_tensors(result: Any) -> list[Tensor]:
    """List the tensors in a model's result that could be its scores."""
    if isinstance(result, Tensor):
        return [result] if result.is_floating_point() else []
    if isinstance(result, Mapping):
        result = [result[key] for key in _SCORE_KEYS if key in result][:1] or [*result.values()]
    elif hasattr(result, "logits"):
        result = [result.logits]
    elif not isinstance(result, tuple | list):
        result = [
            each for each in getattr(result, "__dict__", {}).values() if torch.is_tensor(each)
        ]
    return [output for each in result for output in output_tensors(each)]


@dataclass(frozen=True)
class ModelTrace:
    """The modules of one forward pass in the order in which they finished, and its outputs."""

    modules: list[nn.Module]
    outputs: list[Tensor]


def trace_model(model: nn.Module, call: Call) -> ModelTrace:
    """Run the model, and record its linear layers and leaf modules."""
    order: dict[nn.Module, None] = {}

    def record(module: nn.Module, *_: Any) -> None:
        order[module] = order.pop(module, None)

    with ExitStack() as stack:
        for module in model.modules():
            is_watched = is_linear(module) or not any(module.children())
            if is_watched and not isinstance(module, torch.jit.ScriptModule):
                stack.enter_context(module.register_forward_hook(record))
        outputs = output_tensors(call(model))
    return ModelTrace(list(order), outputs)


@dataclass(frozen=True)
class LayerTrace:
    """What one layer saw in a forward pass. The lists have an entry for each time that it ran.

    Attributes:
        samples: how many rows of features are wanted.
        inputs: of the layer, with the features on the last axis.
        layer_outputs: of the layer, with the classes on the last axis.
        pooling_weights: how much each position counts towards the model's outputs. A layer may
            score every token or pixel, of which the model averages some or, as GPT-2, keeps one.
        outputs: of the whole model.
    """

    samples: int
    inputs: list[Tensor]
    layer_outputs: list[Tensor]
    pooling_weights: list[Tensor]
    outputs: list[Tensor]

    @property
    def dtype(self) -> torch.dtype:
        """The least precise type that the layer computed in."""
        types = [torch.float32, *(each.dtype for each in self.layer_outputs)]
        return max(types, key=lambda each: torch.finfo(each).eps)

    def scores(self, classes: int) -> list[Float[Tensor, "samples classes"]]:
        """List the model's outputs that have the shape samples × classes."""
        fitting = (each for each in self.outputs if has_shape(each, self.samples, classes))
        return [each.reshape(self.samples, classes).float() for each in fitting]

    def candidate_features(self) -> Iterator[Float[Tensor, "samples features"]]:
        """Yield the layer's inputs pooled to a row a sample, over all its calls or the last."""
        for start in dict.fromkeys([0, len(self.inputs) - 1] if self.inputs else []):
            # Sequence models may put the samples on the second axis.
            for axis in (0, 1):
                features = self._by_sample(self.inputs[start:], axis)
                weights = self._by_sample(self.pooling_weights[start:], axis)
                if features is not None and weights is not None:
                    # A saturated softmax or sigmoid passes no gradient.
                    weights = weights + (weights.sum(dim=1, keepdim=True) == 0)
                    weighted = weights / weights.sum(dim=1, keepdim=True) * features
                    yield weighted.masked_fill_(weights == 0, 0).sum(dim=1)

    def features(self, head: Head) -> Float[Tensor, "samples features"] | None:
        """Return the features from which `head` gives the model's outputs, or None."""
        return next((x for x in self.candidate_features() if self.activation(x, head)), None)

    def activation(self, features: Float[Tensor, "samples features"], head: Head) -> str | None:
        """Name the function that turns the head's scores into the model's outputs, if any."""
        outputs = self.scores(head.classes)
        found = (output_activation(head, features, each, self.dtype) for each in outputs)
        return next(filter(None, found), None)

    def find_scale(self, head: Head) -> float | None:
        """Return the constant by which the model multiplies the head's scores, if there is one."""
        for features, outputs in product(self.candidate_features(), self.scores(head.classes)):
            scores = head.to(features.device).scores(features)
            for scale in _fit_scales(scores.double().cpu(), outputs.double().cpu()):
                if output_activation(scaled(head, scale), features, outputs, self.dtype):
                    return scale
        return None

    def _by_sample(self, runs: list[Tensor], axis: int) -> Tensor | None:
        runs = [torch.atleast_2d(each) for each in runs]
        if not all(each.ndim > axis + 1 and each.shape[axis] == self.samples for each in runs):
            return None
        shape = (self.samples, -1, runs[0].shape[-1])
        return torch.cat([each.movedim(axis, 0).reshape(shape) for each in runs], dim=1).float()


def _fit_scales(scores: Tensor, outputs: Tensor) -> Iterator[float]:
    """Fit outputs = f(scale × scores) by least squares, for each f that a model may end in."""
    top = outputs.argmax(dim=1, keepdim=True)
    # Probabilities near 0 or 1 have lost the digits of their logits.
    unsaturated = outputs.where((outputs > 1e-6) & (outputs < 1 - 1e-3), torch.nan)
    pairs = [(scores, outputs), (scores, unsaturated.logit())]
    # A softmax keeps only the differences between the scores.
    for logits in (outputs, outputs.where(outputs > 1e-30, torch.nan).log()):
        pairs.append((scores - scores.gather(1, top), logits - logits.gather(1, top)))
    for given, wanted in pairs:
        given, wanted = given[wanted.isfinite()], wanted[wanted.isfinite()]
        if (scale := float(given @ wanted / (given @ given))) > 0:
            yield float(f"{scale:.6g}")


def trace_layer(model: nn.Module, layer: Layer, call: Call, samples: int | None) -> LayerTrace:
    """Run the model and record one layer. If `samples` is None, pooling is not looked for."""
    inputs: list[Tensor] = []
    layer_outputs: list[Tensor] = []
    tracers: list[Tensor] = []
    axis, classes = -1 if isinstance(layer, nn.Linear) else 1, len(layer.weight)

    def record(_: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        given = args[0] if args else next(iter(kwargs.values()))
        # In a model that is spread over GPUs, the input may still be on the one before.
        inputs.append(_plain(given).to_dense().movedim(axis, -1).to(layer.weight.device, copy=True))
        layer_outputs.extend(
            _plain(t).movedim(axis, -1).clone() for t in output_tensors(output)[:1]
        )
        if samples is None or not isinstance(output, Tensor) or output.numel() <= samples * classes:
            return output
        # The gradient of the outputs shows how positions are pooled. It is enabled only from here
        # to the end of this forward pass.
        torch.set_grad_enabled(True)
        tracers.append(torch.zeros_like(output, requires_grad=True))
        return output.detach() + tracers[-1]

    with torch.no_grad(), layer.register_forward_hook(record, with_kwargs=True):
        outputs = output_tensors(call(model))
    samples = samples or 0
    traced = [each for each in outputs if each.requires_grad and has_shape(each, samples, classes)]
    weights = [torch.ones_like(each[..., :1]) for each in inputs]
    if traced and len(tracers) == len(inputs):
        gradients = _gradients(traced[0], tracers)
        weights = [each.movedim(axis, -1).abs().sum(-1, keepdim=True) for each in gradients]
    return LayerTrace(samples, inputs, layer_outputs, weights, [*map(_plain, outputs)])


def has_shape(output: Tensor, samples: int, classes: int) -> bool:
    """Return whether a tensor is samples × classes, apart from axes of length one."""
    return [n for n in output.shape if n > 1] == [n for n in (samples, classes) if n > 1]


def _plain(values: Tensor) -> Tensor:
    """Convert a subclass, such as fastai's, to a plain tensor, so that it does not spread."""
    values = values.detach()
    return values if type(values) is Tensor else values.as_subclass(Tensor)


def _gradients(output: Tensor, tracers: list[Tensor]) -> list[Tensor]:
    """Differentiate a randomly weighted sum of the outputs. A softmax's plain sum is constant."""
    factors = torch.rand(output.shape, generator=torch.Generator().manual_seed(0)) + 0.5
    found = torch.autograd.grad(output, tracers, factors.to(output), materialize_grads=True)
    return [_plain(each).float() for each in found]


@dataclass(frozen=True)
class HeadLayer:
    """The layer that is taken as a model's head.

    Attributes:
        name: its name in the model; empty if it is the model.
        layer: the module.
        head: its weight and bias times `scale`, with one row if the layer has one.
        later: the modules that ran after it, for messages.
        is_stated: whether the user named it.
        scale: the constant by which the model multiplies the layer's outputs.
    """

    name: str
    layer: Layer
    head: Head
    later: list[str]
    is_stated: bool
    scale: float = 1.0

    @property
    def title(self) -> str:
        """The layer as messages name it."""
        name = repr(self.name) if self.name else "the model itself"
        return f"head={name}" if self.is_stated else f"{name}, which was taken as the head"

    def mismatch_error(self, trace: LayerTrace, split: str) -> InputError:
        """Build the error for a batch on which this layer does not give the model's outputs."""
        fix = "" if self.is_stated else "If another layer is the head, name it with head=NAME. "
        return InputError(
            f"{split}: the model's outputs are not features × weight + bias of {self.title}: "
            f"{_describe_mismatch(self, trace)}. {fix}{OTHER_WAYS}"
        )


def layers_named(model: nn.Module, name: str) -> list[nn.Module]:
    """List the linear layers at or below `name`, in which wrappers' prefixes are optional."""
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
    split: str,
    trace_of: Callable[[Layer], LayerTrace],
    could_score: Callable[[Tensor, int], bool],
) -> tuple[HeadLayer, LayerTrace]:
    """Find the linear layer that gives the model's outputs on a batch, and return its trace too.

    Args:
        model: without wrappers.
        seen: a pass over the batch.
        stated: the user's name for the head, if any.
        split: where the batch is from.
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
            f"quantised head, or one that uses its weight directly, cannot be corrected in place. "
            f"docs/hugging-face.md shows how to make a cosine head linear. {OTHER_WAYS}"
        )

    def as_head(layer: Any, scale: float = 1.0) -> HeadLayer:
        after = seen.modules[seen.modules.index(layer) + 1 :]
        later = [f"{names[m]} ({type(m).__name__})" for m in after if not any(m.children())]
        head = scaled(read_layer(layer, names[layer]), scale)
        return HeadLayer(names[layer], layer, head, later, stated is not None, scale)

    fitting = [m for m in layers if any(could_score(x, len(m.weight)) for x in seen.outputs)]
    fitting = fitting[-_MAX_CANDIDATES:]
    traces = {layer: trace_of(layer) for layer in fitting or layers[-1:]}
    matching = {m: 1.0 for m in fitting if traces[m].features(as_head(m).head) is not None}
    matching = matching or {m: s for m in fitting if (s := traces[m].find_scale(as_head(m).head))}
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
        raise as_head(last).mismatch_error(traces[last], split)
    layer = [*(heads or matching)][-1]
    return as_head(layer, matching[layer]), traces[layer]


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.equal(first, second.to(first.device))


def _describe_mismatch(found: HeadLayer, trace: LayerTrace) -> str:
    """Say how the model's outputs differ from the layer's scores."""
    if not trace.inputs or not trace.layer_outputs:
        return "it did not run on one of the batches"
    given, own = trace.inputs[-1].float(), trace.layer_outputs[-1].float()
    head = found.head.to(given.device)
    if not all(each.isfinite().all() for each in (given, own)):
        return "a batch gave values that are not finite, so check its samples"
    given_rows, own_rows = (torch.atleast_2d(each).flatten(0, -2) for each in (given, own))
    unscaled = scaled(head, 1 / found.scale)
    if output_activation(unscaled, given_rows, own_rows, trace.dtype) != "identity":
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
        return f"the model multiplies its scores by {float(factor):.4g} on this batch"
    if len(scores) > 1 and (output - scores).std(dim=0).max() < gap / 100:
        return "the model adds a number of its own to each class's score"
    cause = (
        f"{listed(found.later, 4)} ran after it" if found.later else "forward changes its scores"
    )
    return f"{cause}, and they differ by up to {gap:.3g}"
