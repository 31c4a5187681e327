"""Finding the layer that gives a model's outputs, or saying why none does."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.heads.agreement import gives_scores, output_activation
from alphanet_pl.heads.models.batches import Call
from alphanet_pl.heads.models.layers import OTHER_WAYS, Layer, head_of, is_linear
from alphanet_pl.system.errors import InputError, listed


def outputs_of(result: Any) -> list[Tensor]:
    """The tensors in what a model returns that could be its scores."""
    if isinstance(result, Tensor):
        return [result] if result.is_floating_point() else []
    if isinstance(result, Mapping):
        result = [result["logits"]] if "logits" in result else list(result.values())
    elif hasattr(result, "logits"):
        result = [result.logits]
    elif not isinstance(result, tuple | list):
        result = [
            each for each in getattr(result, "__dict__", {}).values() if torch.is_tensor(each)
        ]
    return [output for each in result for output in outputs_of(each)]


@dataclass(frozen=True)
class Pass:
    """For each call of the layer: its input and output, with features and classes last.

    A layer may score every token or pixel, of which the model averages some or keeps one, as GPT-2
    does. `shares` then tells how much each counts towards the model's outputs.
    """

    samples: int
    inputs: list[Tensor]
    own_outputs: list[Tensor]
    shares: list[Tensor]
    outputs: list[Tensor]

    @classmethod
    def of(cls, model: nn.Module, layer: Layer, call: Call, samples: int) -> "Pass":
        inputs: list[Tensor] = []
        own_outputs: list[Tensor] = []
        tracers: list[Tensor] = []
        axis, rows = -1 if isinstance(layer, nn.Linear) else 1, len(layer.weight)

        def record(_: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
            given = args[0] if args else next(iter(kwargs.values()))
            inputs.append(given.detach().to_dense().movedim(axis, -1).clone())
            own_outputs.extend(t.detach().movedim(axis, -1).clone() for t in outputs_of(output)[:1])
            if not isinstance(output, Tensor) or output.numel() <= samples * rows:
                return output
            # Only what follows the layer is traced, until the `no_grad` below ends.
            torch.set_grad_enabled(True)
            tracers.append(torch.zeros_like(output, requires_grad=True))
            return output.detach() + tracers[-1]

        with torch.no_grad(), layer.register_forward_hook(record, with_kwargs=True):
            outputs = outputs_of(call(model))
        traced = [each for each in outputs if each.requires_grad and _fits(each, samples, rows)]
        shares = [torch.ones_like(each[..., :1]) for each in inputs]
        if traced and len(tracers) == len(inputs):
            gradients = _gradients(traced[0], tracers)
            shares = [each.movedim(axis, -1).abs().sum(-1, keepdim=True) for each in gradients]
        return cls(samples, inputs, own_outputs, shares, [each.detach() for each in outputs])

    def scores(self, rows: int) -> list[Float[Tensor, "samples rows"]]:
        """The model's outputs that have this many numbers for each sample."""
        fitting = (each for each in self.outputs if _fits(each, self.samples, rows))
        return [each.reshape(self.samples, rows).float() for each in fitting]

    def features(self, head: Head) -> Float[Tensor, "samples width"] | None:
        """The features from which `head` gives the model's outputs, if there are any."""
        return next((each for each in self.pooled() if self.agree(each, head)), None)

    def pooled(self) -> Iterator[Float[Tensor, "samples width"]]:
        """A row for each sample: from all the layer's calls, as for several views, or the last."""
        for start in dict.fromkeys([0, len(self.inputs) - 1] if self.inputs else []):
            # Sequence models may put the samples on the second axis.
            for axis in (0, 1):
                features = self._by_sample(self.inputs[start:], axis)
                shares = self._by_sample(self.shares[start:], axis)
                if features is not None and shares is not None:
                    # A saturated softmax or sigmoid passes no gradient.
                    shares = shares + (shares.sum(dim=1, keepdim=True) == 0)
                    weighted = shares / shares.sum(dim=1, keepdim=True) * features
                    yield weighted.masked_fill_(shares == 0, 0).sum(dim=1)

    def _by_sample(self, calls: list[Tensor], axis: int) -> Tensor | None:
        calls = [torch.atleast_2d(each) for each in calls]
        if not all(each.ndim > axis + 1 and each.shape[axis] == self.samples for each in calls):
            return None
        shape = (self.samples, -1, calls[0].shape[-1])
        return torch.cat([each.movedim(axis, 0).reshape(shape) for each in calls], dim=1).float()

    def agree(self, features: Float[Tensor, "samples width"], head: Head) -> bool:
        outputs = self.scores(head.classes)
        return any(output_activation(head, features, each, self.dtype) for each in outputs)

    @property
    def dtype(self) -> torch.dtype:
        types = [torch.float32, *(each.dtype for each in self.own_outputs)]
        return max(types, key=lambda each: torch.finfo(each).eps)


def _fits(output: Tensor, samples: int, rows: int) -> bool:
    return [n for n in output.shape if n > 1] == [n for n in (samples, rows) if n > 1]


def _gradients(output: Tensor, tracers: list[Tensor]) -> list[Tensor]:
    """Of a sum with unequal factors, as a softmax's plain sum is constant."""
    factors = torch.rand(output.shape, generator=torch.Generator().manual_seed(0)) + 0.5
    found = torch.autograd.grad(output, tracers, factors.to(output), materialize_grads=True)
    return [each.float() for each in found]


_MOST_TRIED = 8
_WRAPPERS = ("module", "_orig_mod")


@dataclass(frozen=True)
class FoundHead:
    name: str
    layer: Layer
    head: Head
    # The modules that ran after it, for messages.
    later: list[str]
    is_stated: bool

    @property
    def title(self) -> str:
        name = repr(self.name) if self.name else "the model itself"
        return f"head={name}" if self.is_stated else f"{name}, which was taken as the head"

    def refusal(self, seen: Pass, part: str) -> InputError:
        mend = "" if self.is_stated else "If another layer is the head, name it with head=NAME. "
        return InputError(
            f"{part}: the model's outputs are not features × weight + bias of {self.title}: "
            f"{_difference(self, seen)}. {mend}{OTHER_WAYS}"
        )


def stated_layers(model: nn.Module, name: str) -> list[nn.Module]:
    """The linear layers at or below `name`, which may or may not spell out wrappers."""
    modules = dict(model.named_modules(remove_duplicate=False))
    words = str(name).split(".")
    while ".".join(words) not in modules and words[0] in _WRAPPERS and len(words) > 1:
        words = words[1:]
    module = modules.get(".".join(words))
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
    model: nn.Module, call: Call, samples: int, stated: list[nn.Module] | None, part: str
) -> FoundHead:
    names = {module: name for name, module in model.named_modules()}
    order, outputs = _watch(model, call)
    layers: list[Any] = [each for each in order if is_linear(each) and each in (stated or names)]
    if not layers:
        which = "named by head=" if stated else "of the model"
        raise InputError(
            f"No nn.Linear or 1×1 convolution {which} ran in its forward pass in eval mode. A "
            f"cosine or quantised head, or one that uses its weight directly, cannot be corrected "
            f"in place. {OTHER_WAYS}"
        )

    def found(layer: Any) -> FoundHead:
        after = order[order.index(layer) + 1 :]
        later = [f"{names[m]} ({type(m).__name__})" for m in after if not any(m.children())]
        return FoundHead(names[layer], layer, head_of(layer, names[layer]), later, bool(stated))

    sizes = {each.numel() for each in outputs}
    fitting = [layer for layer in layers if samples * len(layer.weight) in sizes][-_MOST_TRIED:]
    passes = {layer: Pass.of(model, layer, call, samples) for layer in fitting or layers[-1:]}
    matching = [layer for layer in fitting if passes[layer].features(found(layer).head) is not None]
    # A model may also return its features, which an earlier linear layer gave.
    fed = [each for layer in matching for each in passes[layer].inputs]
    heads = [m for m in matching if not any(_same(passes[m].own_outputs[-1], x) for x in fed)]
    if len(heads) > 1:
        raise InputError(
            f"The model returns the outputs of {listed(repr(names[m]) for m in heads)}. "
            "Name the one that scores these labels with head=NAME."
        )
    if not matching:
        last = [*passes][-1]
        raise found(last).refusal(passes[last], part)
    return found((heads or matching)[-1])


def _watch(model: nn.Module, call: Call) -> tuple[list[nn.Module], list[Tensor]]:
    """The modules in the order in which they last finished, and the model's outputs."""
    order: dict[nn.Module, None] = {}

    def record(module: nn.Module, *_: Any) -> None:
        order[module] = order.pop(module, None)

    with ExitStack() as stack:
        for module in model.modules():
            is_watched = is_linear(module) or not any(module.children())
            if is_watched and not isinstance(module, torch.jit.ScriptModule):
                stack.enter_context(module.register_forward_hook(record))
        outputs = outputs_of(call(model))
    return list(order), outputs


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.equal(first, second)


def _difference(found: FoundHead, seen: Pass) -> str:
    if not seen.inputs or not seen.own_outputs:
        return "it did not run on one of the batches"
    given, own = seen.inputs[-1].float(), seen.own_outputs[-1].float()
    head = found.head.to(given.device)
    if not all(each.isfinite().all() for each in (given, own)):
        return "a batch gave values that are not finite, so check its samples"
    rows = [torch.atleast_2d(each).flatten(0, -2) for each in (given, own)]
    if not gives_scores(head, rows[0], rows[1], seen.dtype):
        return f"this {type(found.layer).__name__}, or a hook on it, computes something else"
    outputs, features = seen.scores(head.classes), next(seen.pooled(), None)
    if not outputs or features is None:
        shapes = listed(tuple(each.shape) for each in seen.outputs) or "no tensor of scores"
        return (
            f"it gives {tuple(own.shape)} and the model returns {shapes}, where "
            f"({seen.samples}, {head.classes}) would be one score a sample and class"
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
