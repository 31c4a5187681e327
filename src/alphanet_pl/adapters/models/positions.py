"""Models that label each token or pixel. Each labelled position is treated as a sample."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import numpy as np
import torch
import xxhash
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.adapters.models.calls import Call
from alphanet_pl.adapters.models.tracing import LayerTrace, has_shape
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_CLASSES

# Training rows are capped for each class. The other splits are thinned evenly, which keeps the
# classes' shares, and therefore the meaning of every metric.
MAX_ROWS_A_CLASS = 5_000
MAX_ROWS = {"val": 200_000, "test": 2_000_000}
# Masks mark pixels without a label so, unless the head has that many classes.
_VOID = 255
# How a model may have enlarged its scores. The first is how smaller scores are compared to a mask.
_RESIZINGS = ("linear", "linear with aligned corners", "nearest")


def labels_positions(labels: Array, outputs: Sequence[Tensor]) -> bool:
    """Return whether a batch has a label for each token or pixel, judging by the outputs."""
    if labels.size == len(labels):
        return False
    if labels.ndim == 2 and any(has_shape(each, *labels.shape) for each in outputs):
        return False
    # A mask may have a channel axis of length one, as the scores of a single logit have.
    if labels.shape[1] > 1 and any(each.shape == labels.shape for each in outputs):
        return False
    return any(each.ndim > 2 or len(each) == labels.size for each in outputs if each.ndim > 1)


def position_labels(labels: Array, split: str) -> Array:
    """Return a batch's tags or masks as integers, without a mask's channel axis."""
    labels = labels[:, 0] if labels.ndim > 3 and labels.shape[1] == 1 else labels
    if labels.dtype.kind not in "iubf" or (labels.dtype.kind == "f" and (labels % 1 != 0).any()):
        raise InputError(
            f"{split}: the labels of tokens or pixels must be whole numbers, with -100 where there "
            "is none. If a mask was scaled or smoothed like an image, leave that out."
        )
    return labels.astype(np.int64)


@dataclass(frozen=True)
class PositionTrace(LayerTrace):
    """A layer's trace, read at some positions of a batch whose labels have the shape `grid`."""

    grid: tuple[int, ...]
    positions: Int[Tensor, " samples"]

    @classmethod
    def at(cls, trace: LayerTrace, grid: tuple[int, ...], positions: Array) -> "PositionTrace":
        """Restrict a trace to `positions`, which are indices into the flattened labels."""
        seen: dict[str, Any] = {each.name: getattr(trace, each.name) for each in fields(LayerTrace)}
        seen["samples"] = len(positions)
        return cls(**seen, grid=grid, positions=torch.from_numpy(positions))

    @property
    def is_resized(self) -> bool:
        """Whether the model's outputs are of another size than the labels."""
        views = (view for each in self.outputs for view in self._views(each))
        return not any(view.shape[:-1] == self.grid for view in views)

    def scores(self, classes: int) -> list[Float[Tensor, "samples classes"]]:
        """List the model's outputs at the positions."""
        views = (view for each in self.outputs for view in self._views(each))
        return [self._sampled(view, _RESIZINGS[0]) for view in views if view.shape[-1] == classes]

    def candidate_features(self) -> Iterator[Float[Tensor, "samples features"]]:
        """Yield the layer's inputs at the positions. Resizing commutes with a linear head."""
        for given in self.inputs[-1:]:
            for view in self._views(given):
                if view.shape[-1] == given.shape[-1]:
                    resizings = _RESIZINGS[:1] if view.shape[:-1] == self.grid else _RESIZINGS
                    yield from (self._sampled(view, resizing) for resizing in resizings)

    def _views(self, values: Tensor) -> Iterator[Tensor]:
        """Yield each way to read a tensor as samples × positions × channels."""
        if values.ndim == 2 and len(values) == np.prod(self.grid):
            yield values.reshape(*self.grid, -1)
        elif values.shape == self.grid:
            yield values[..., None]
        elif values.ndim == len(self.grid) + 1:
            for view in (values, values.movedim(1, -1), values.transpose(0, 1)):
                # A map can be resized to its mask, but tokens must match their tags.
                is_map = len(self.grid) > 2 and len(view) == self.grid[0]
                if is_map or view.shape[:-1] == self.grid:
                    yield view

    def _sampled(self, view: Tensor, resizing: str) -> Float[Tensor, "samples channels"]:
        """Resize `view` to the grid, computing the result only at the positions."""
        sample, *coordinates = (
            torch.from_numpy(each) for each in np.unravel_index(self.positions.numpy(), self.grid)
        )
        sizes = zip(coordinates, view.shape[1:-1], self.grid[1:], strict=True)
        total = torch.zeros(len(sample), view.shape[-1], device=view.device)
        for corner in product(*(_neighbours(*each, resizing) for each in sizes)):
            indices, weights = zip(*corner, strict=True)
            values = view[tuple(each.to(view.device) for each in (sample, *indices))]
            total += values * torch.stack(weights).prod(dim=0)[:, None].to(total)
        return total


def _neighbours(
    coordinates: Tensor, size: int, wanted: int, resizing: str
) -> list[tuple[Tensor, Tensor]]:
    """Return the indices and weights that `functional.interpolate` uses along one axis."""
    if size == wanted or resizing == "nearest":
        return [(coordinates * size // wanted, torch.ones(len(coordinates), dtype=torch.float64))]
    if resizing == "linear":
        exact = ((coordinates.double() + 0.5) * size / wanted - 0.5).clamp(min=0)
    else:
        exact = coordinates.double() * (size - 1) / max(1, wanted - 1)
    before = exact.long()
    return [(before, 1 - (exact - before)), ((before + 1).clamp(max=size - 1), exact - before)]


def hash_inputs(call: Call, samples: int, batch_name: str) -> list[int]:
    """Hash each sentence or image of a batch, ignoring padding, so that copies can be found.

    If the inputs cannot be divided by sample, each gets a distinct hash based on `batch_name`.
    """
    given = [*call.args, *call.kwargs.values()]
    mask = call.kwargs.get("attention_mask")
    if len(given) == 1 and isinstance(given[0], Mapping):
        given, mask = [*given[0].values()], given[0].get("attention_mask")
    arrays = [as_array(each, "inputs") for each in given if isinstance(each, Tensor | np.ndarray)]
    if not arrays or any(each.shape[:1] != (samples,) for each in arrays):
        return [xxhash.xxh3_64_intdigest(batch_name.encode(), row) >> 2 for row in range(samples)]
    is_real = None if mask is None else as_array(mask, "inputs").astype(bool)
    hashes = [xxhash.xxh3_64() for _ in range(samples)]
    for array, (row, digest) in product(arrays, enumerate(hashes)):
        is_padded = is_real is not None and array.shape[: is_real.ndim] == is_real.shape
        digest.update(
            (
                array[row][is_real[row]] if is_real is not None and is_padded else array[row]
            ).tobytes()
        )
    return [digest.intdigest() >> 2 for digest in hashes]


class PositionSampler:
    """Keeps a bounded, uniformly random share of a split's positions as batches arrive.

    Each position draws a random number, and is kept if that is below the share that the counts so
    far allow. The share only falls, so `finish` drops the positions that were kept too early.
    """

    def __init__(
        self, split: str, classes: int, seed: int, ignored: int | None, adds_classes: bool
    ) -> None:
        self._limit = MAX_CLASSES if adds_classes else classes
        self._split, self._generator = split, np.random.default_rng(seed)
        self._ignored = _VOID if ignored is None and classes <= _VOID else ignored
        self._kept: list[tuple[Array, Array, Array, Array]] = []
        self._inputs = 0
        self.counts = np.zeros(classes, np.int64)

    def choose(self, labels: Array) -> Array:
        """Count a batch's labels, and return the flat indices of the positions to keep."""
        positions = np.flatnonzero((labels >= 0) & (labels != self._ignored))
        found = labels.reshape(-1)[positions]
        if found.max(initial=0) >= self._limit:
            raise InputError(
                f"{self._split}: a token or pixel has the label {found.max()}, but the head has "
                f"{len(self.counts)} classes. Give -100 to positions without a label, or "
                'pass new_classes="add".'
            )
        counts = np.bincount(found, minlength=len(self.counts))
        self.counts = counts + np.pad(self.counts, (0, len(counts) - len(self.counts)))
        draws = self._generator.random(len(found))
        kept = draws < self._shares()[found]
        inputs = positions[kept] // labels[0].size
        ranks = np.cumsum(labels.reshape(len(labels), -1) >= 0, axis=1).reshape(-1)[positions[kept]]
        self._kept.append((found[kept], self._inputs + inputs, ranks - 1, draws[kept]))
        self._inputs += len(labels)
        return positions[kept]

    def finish(self) -> tuple[Array, Array, Array, Array, Array]:
        """Return the rows that stay, with their labels, inputs' indices, weights and ranks.

        A row's weight is the number of positions that it stands for. Its rank is its index among
        its input's positions that have no negative label, which padding does not change.
        """
        labels, groups, ranks, draws = map(np.concatenate, zip(*self._kept, strict=True))
        rows = np.flatnonzero(draws < self._shares()[labels])
        kept = np.bincount(labels[rows], minlength=len(self.counts))
        weights = (self.counts / kept.clip(min=1))[labels[rows]]
        return rows, labels[rows], groups[rows], weights, ranks[rows]

    def note(self, kept: int) -> str | None:
        """Say how many positions were left out, if any were."""
        total = int(self.counts.sum())
        if kept == total:
            return None
        if self._split not in MAX_ROWS:
            return (
                f"Of {total:,} labelled training positions, {kept:,} were used: about "
                f"{MAX_ROWS_A_CLASS:,} at most of each class. The classes' counts are those of all."
            )
        return (
            f"The {self._split} metrics are estimates from {kept:,} of its {total:,} labelled "
            "positions, drawn at random whatever their class."
        )

    def _shares(self) -> Array:
        if self._split not in MAX_ROWS:
            return MAX_ROWS_A_CLASS / self.counts.clip(min=1)
        return np.full(len(self.counts), MAX_ROWS[self._split] / max(1, self.counts.sum()))
