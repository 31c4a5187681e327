"""Reading a model's features part by part, and giving it the corrected head."""

import logging
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from alphanet_pl.bundle.head import Head
from alphanet_pl.heads.features import FeatureBuffer, extract_features
from alphanet_pl.heads.models import layers
from alphanet_pl.heads.models.batches import Call, Feeder, Source, Unpack
from alphanet_pl.heads.models.finding import FoundHead, Pass, find_head, stated_layers
from alphanet_pl.heads.models.layers import OTHER_WAYS, copy_of, uncompiled, unwrapped
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

log = logging.getLogger(__name__)
_QUIET_SECONDS = 2


class ModelReader:
    """Works on its own copy of the model. The first batch that it reads shows it the head."""

    found: FoundHead

    def __init__(
        self, model: Any, head: str | None, unpack: Unpack | None, memory_bytes: int
    ) -> None:
        self._copy = copy_of(model)
        self.model = unwrapped(self._copy)
        self._stated = None if head is None else stated_layers(self.model, head)
        self._feeder, self._memory_bytes = Feeder(self.model, unpack), memory_bytes
        self._notes: list[str] = []
        self._probe: tuple[Call, Tensor] | None = None

    @property
    def notes(self) -> list[str]:
        return [*self._notes, *self._feeder.notes]

    def read(self, source: Source, part: str, seed: int, progress: bool) -> tuple[Array, Array]:
        """Features and labels. Every batch is checked against the model's own outputs."""
        self._notes += [source.note] if source.note else []
        labels = []

        def features_of(batch: Any) -> Tensor:
            call, batch_labels = self._feeder(batch, part)
            labels.append(batch_labels)
            return self._features(call, len(batch_labels), part)

        bar = tqdm(source.batches, part, leave=False, delay=_QUIET_SECONDS, disable=not progress)
        with _evaluating(seed), bar, FeatureBuffer(self._memory_bytes) as store:
            extract_features(lambda _: bar, features_of, store)
            if not labels:
                raise InputError(f"{part} gave no batch. Give a loader that has samples left.")
            self._memory_bytes -= store.bytes_in_memory
            return store.array(), np.concatenate(labels)

    def corrected(self, head: Head, seed: int) -> nn.Module:
        """The copy with this head, checked on one batch to give that head's scores."""
        assert self._probe is not None
        (call, features), layer = self._probe, self.found.layer
        model = layers.with_head(self._copy, layer, head)
        inner = unwrapped(model)
        with _evaluating(seed):
            new_layer: Any = inner.get_submodule(self.found.name)
            seen = Pass.of(inner, new_layer, call, len(features))
            if not seen.agree(features, layers.with_rows(head, len(new_layer.weight))):
                raise InputError(
                    f"With new weights in {self.found.title}, the model does not give their "
                    f"scores: it uses that layer or its outputs in another way too. {OTHER_WAYS}"
                )
        return model

    def _features(self, call: Call, samples: int, part: str) -> Tensor:
        if self._probe is None:
            self.found = find_head(self.model, call, samples, self._stated, part)
            self._notes += self._head_notes()
        seen = Pass.of(self.model, self.found.layer, call, samples)
        features = seen.features(self.found.head)
        if features is None:
            raise self.found.refusal(seen, part)
        self._probe = self._probe or (call, features)
        return features

    def _head_notes(self) -> Iterator[str]:
        layer, name = self.found.layer, self.found.name or "the model itself"
        yield f"The head is the layer {name!r}." if self.found.name else f"The head is {name}."
        changes = []
        if layer.bias is None:
            changes.append("has no bias, and gets one")
        if layers.is_tied(self.model, layer):
            changes.append("shares its weight with another layer, and gets its own")
        if layers.is_computed(layer):
            changes.append("is pruned or parametrised, and becomes a plain layer")
        for change in changes:
            note = f"The head {change} in the corrected model, so their state_dicts differ."
            if hasattr(self.model, "save_pretrained"):
                note += (
                    " from_pretrained would build it as before and lose a part of the correction: "
                    f"after loading, set {name} to the correction's linear()."
                )
                # Said at once, as the work ahead may be long.
                log.warning(note)
            yield note


@contextmanager
def _evaluating(seed: int) -> Iterator[None]:
    """A data set's random transforms use the global generators, which the caller restores."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    with torch.no_grad(), uncompiled():
        yield
