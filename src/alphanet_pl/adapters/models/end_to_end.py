"""The check that our features give the scores that users get when they run the model themselves.

A few samples of each split are scored again one at a time: by the Trainer, by the pipeline, or by
a plain call. This catches any difference in padding, truncation or preprocessing, whatever its
cause. The corrected model is later checked on the longest and the shortest sample.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from alphanet_pl.adapters.models.calls import BatchCaller, Call, ForwardError
from alphanet_pl.adapters.models.collation import PipelineProcessor
from alphanet_pl.adapters.models.features import SplitFeatures
from alphanet_pl.adapters.models.layers import OTHER_WAYS, input_placement
from alphanet_pl.adapters.models.linear_layers import output_activation
from alphanet_pl.adapters.models.loaders import Source, is_overridden
from alphanet_pl.adapters.models.positions import PositionTrace, position_labels
from alphanet_pl.adapters.models.tracing import HeadLayer, LayerTrace, output_tensors, trace_layer
from alphanet_pl.core.head import Head
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

# "random" means that a sample's scores change each time that it is read, and "failed" that
# samples cannot be scored one at a time.
Verdict = Literal["same", "different", "random", "failed"]
# Beyond the minimum, one sample in this many is checked.
_ONE_IN, _MIN_SAMPLES, _MAX_SAMPLES = 400, 3, 16
_MAX_POSITIONS = 256
# A random flip leaves a sample unchanged half of the time, so one more reading may not show it.
_REREADS = 4


@dataclass(frozen=True)
class _Probe:
    """A sample, and the features that the pass over its split gave for it.

    Attributes:
        ranks: for tokens or pixels, the rank of each row of features among the labelled positions.
    """

    source: Source
    split: str
    has_labels: bool
    index: int
    sample: Any
    features: Float[Tensor, "rows features"]
    ranks: Array | None

    def batch(self) -> Any:
        assert self.source.collator is not None
        return self.source.collator([self.sample]).batches[0]


class EndToEndCheck:
    """Scores a few samples the user's way, and compares the result with features × head.

    Args:
        pipeline: the user's pipeline, which scores the samples that are raw.
        uses_trainer: whether a split's Trainer scores its samples.
    """

    def __init__(
        self, caller: BatchCaller, pipeline: PipelineProcessor | None, uses_trainer: bool
    ) -> None:
        self._caller, self._pipeline, self._uses_trainer = caller, pipeline, uses_trainer
        self._passed: list[_Probe] = []

    def check_baseline(
        self,
        model: nn.Module,
        found: HeadLayer,
        source: Source,
        read: SplitFeatures,
        split: str,
        has_labels: bool,
    ) -> Verdict:
        """Compare a split's features with the scores of its samples alone.

        Raises:
            InputError: if the Trainer or the pipeline disagrees with a plain call of the model.
        """
        if not has_labels and self._passed and not read.padding.any():
            return "same"
        agrees = partial(self._agrees, model, found.head)
        try:
            probes = [*_choose_probes(source, read, split, has_labels)]
            wrong = [probe for probe in probes if not agrees(probe)]
        # The user's own data set, collator or model may need whole batches.
        except Exception:
            return "failed"
        if not wrong:
            self._passed = self._passed or probes
            return "same"
        for probe in probes:
            alone = replace(probe, features=self._features_alone(model, found, probe))
            for _ in range(_REREADS):
                if not agrees(replace(alone, sample=source.sample(probe.index)), plainly=True):
                    return "random"
            if not agrees(alone):
                raise self._disagreement(probe)
        return "different"

    def check_corrected(self, model: nn.Module, head: Head) -> None:
        """Refuse a corrected model that does not give its head's scores the user's way."""
        for probe in self._passed[:2]:
            if not self._agrees(model, head, probe):
                raise InputError(
                    f"{probe.split}: the corrected model does not give the corrected head's scores "
                    f"for sample {probe.index}, so it would not score what we measured. "
                    f"{OTHER_WAYS}"
                )

    def _agrees(self, model: nn.Module, head: Head, probe: _Probe, plainly: bool = False) -> bool:
        """Return whether the sample alone gets the scores that the head gives its features."""
        outputs = [] if plainly else self._score_as_the_user(model, head, probe)

        def trace_of(call: Call) -> LayerTrace:
            return LayerTrace(1, [], [], [], outputs or output_tensors(call(model)))

        scores = self._trace(probe, trace_of).scores(head.classes)
        if outputs and not scores:
            # A Trainer may return classes in place of scores.
            return self._agrees(model, head, probe, plainly=True)
        return _are_close(model, head, probe.features, scores)

    def _features_alone(self, model: nn.Module, found: HeadLayer, probe: _Probe) -> Tensor:
        samples = 1 if probe.ranks is None else None
        trace = self._trace(probe, partial(trace_layer, model, found.layer, samples=samples))
        features = trace.features(found.head)
        if features is None:
            raise found.mismatch_error(trace, probe.split)
        return features

    def _trace(self, probe: _Probe, trace_of: Callable[[Call], LayerTrace]) -> LayerTrace:
        """Trace the sample alone, at the probe's positions if it has any."""
        calls, labels = self._caller.prepare(
            probe.batch(), probe.split, probe.has_labels, probe.source.is_pair
        )
        trace = self._caller.run(calls, probe.split, trace_of)
        if probe.ranks is None:
            return trace
        labels = position_labels(labels, probe.split)
        positions = np.flatnonzero(labels >= 0).take(probe.ranks, mode="clip")
        return PositionTrace.at(trace, labels.shape, positions)

    def _raw_input(self, probe: _Probe) -> Any:
        """Return the sample's raw input if there is a pipeline to score it, and otherwise None."""
        collator = self._pipeline and probe.source.collator
        return collator.raw_input(probe.sample) if collator else None

    def _score_as_the_user(self, model: nn.Module, head: Head, probe: _Probe) -> list[Tensor]:
        """Score a sample with the pipeline or the Trainer. Without one, the result is empty."""
        if self._pipeline and (raw := self._raw_input(probe)) is not None:
            return _score_with_pipeline(self._pipeline, model, raw)
        if self._uses_trainer and probe.source.trainer is not None:
            return _score_with_trainer(probe.source.trainer, model, probe.batch(), head.classes)
        return []

    def _disagreement(self, probe: _Probe) -> InputError:
        if self._raw_input(probe) is not None:
            return InputError(
                f"{probe.split}: the pipeline gives other scores for sample {probe.index} than its "
                "model gives for the inputs that we prepare, so their length, orientation or other "
                "preprocessing differs. Leave out processor=, or pass pipeline.model with a "
                "processor= that does what you serve."
            )
        return InputError(
            f"{probe.split}: the Trainer gives other scores or labels for sample {probe.index} "
            "than a plain call does, so its compute_loss or prediction_step changes them. A saved "
            "model would not do that. Move the change into the model's forward, or pass "
            "trainer.model with unpack=lambda batch: (inputs, labels) as you serve it."
        )


def padding_matters(model: nn.Module, head: Head, call: Call, features: Tensor) -> bool | None:
    """Return whether a batch's most padded text scores differently without its padding.

    This is for texts that come padded. The result is None if the batch has no padding.
    """
    mask = call.kwargs.get("attention_mask")
    if not isinstance(mask, Tensor) or mask.ndim != 2 or len(mask) != len(features) or mask.all():
        return None
    row = int(mask.sum(dim=1).argmin())
    inputs = {
        key: each[row : row + 1] if isinstance(each, Tensor) and each.ndim else each
        for key, each in call.kwargs.items()
    }
    for key, each in call.kwargs.items():
        if getattr(each, "shape", None) == mask.shape:
            inputs[key] = inputs[key][:, mask[row].bool()]
    try:
        outputs = output_tensors(replace(call, kwargs=inputs)(model))
    except ForwardError:
        return False
    scores = LayerTrace(1, [], [], [], outputs).scores(head.classes)
    return bool(scores) and not _are_close(model, head, features[row : row + 1], scores)


def _are_close(model: nn.Module, head: Head, features: Tensor, scores: list[Tensor]) -> bool:
    """Return whether any of a model's outputs are the head's scores, up to rounding."""
    device, dtype = input_placement(model)
    # Rounding builds up through the layers, and GPUs also round convolutions to TF32.
    tolerance = max(1e-3 if device.type == "cpu" else 1e-2, 8 * torch.finfo(dtype).eps)
    return any(output_activation(head, features, each, dtype, tolerance) for each in scores)


def _choose_probes(
    source: Source, read: SplitFeatures, split: str, has_labels: bool
) -> Iterator[_Probe]:
    """Yield the longest, the shortest and the most padded sample, and some random ones."""
    sizes = read.sizes
    count = min(len(sizes), _MIN_SAMPLES + len(sizes) // _ONE_IN, _MAX_SAMPLES)
    others = np.random.default_rng(0).choice(len(sizes), count, replace=False)
    extremes = [sizes.argmax(), sizes.argmin(), read.padding.argmax()]
    for index in [*dict.fromkeys(map(int, [*extremes, *others]))][:count]:
        rows = np.array([index]) if read.groups is None else np.flatnonzero(read.groups == index)
        rows = rows[:: 1 + len(rows) // _MAX_POSITIONS]
        if len(rows):
            features = torch.tensor(read.features[rows])
            ranks = None if read.ranks is None else read.ranks[rows]
            yield _Probe(source, split, has_labels, index, source.sample(index), features, ranks)


def _score_with_pipeline(processor: PipelineProcessor, model: nn.Module, raw: Any) -> list[Tensor]:
    """Call the pipeline, and return the scores from which it made its answer."""
    pipeline, outputs = copy.copy(processor.pipeline), list[Tensor]()
    pipeline.model = model
    with model.register_forward_hook(lambda *call: outputs.extend(output_tensors(call[-1]))):
        pipeline(processor.as_input(raw))
    return outputs


def _score_with_trainer(trainer: Any, model: nn.Module, batch: Any, n_classes: int) -> list[Tensor]:
    """Run the step that `trainer.predict` runs on each batch, without its callbacks and logging.

    If the Trainer reports other labels than the batch has, the scores are NaN.
    """
    if not isinstance(batch, Mapping):
        return []
    trainer, names = copy.copy(trainer), [name for name in trainer.label_names if name in batch]
    trainer.model = trainer.model_wrapped = model
    attempts = [{key: value for key, value in batch.items() if key not in (*names, "labels")}]
    # Only a user's own steps need labels. Out of range, they would crash a loss on a GPU.
    if any(is_overridden(trainer, name) for name in ("compute_loss", "prediction_step")):
        labels = {name: torch.as_tensor(batch[name]).clamp(0, n_classes - 1) for name in names}
        attempts.insert(0, {**batch, **labels})
    for inputs in attempts:
        # The user's loss may fail on one sample, or hold weights for another number of classes.
        with suppress(Exception):
            _, result, reported = trainer.prediction_step(model, dict(inputs), False)
            outputs = output_tensors(result)
            if isinstance(reported, Tensor) and len(names) == 1:
                is_same = torch.equal(reported.cpu().flatten(), inputs[names[0]].flatten())
                return outputs if is_same else [each * torch.nan for each in outputs]
            return outputs
    return []
