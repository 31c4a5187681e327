"""AlphaNet's data as a LightningDataModule.

The backbone is frozen, so a sample is its feature vector x. This module prepares the three things
that the paper's Section 3 takes from the training set:

    the rare and the base classes                         `rare`, `base`
    the neighbours v_1 … v_k of Eq. 2, from class means   `find_neighbours`
    each epoch's samples, for the loss on Eq. 4           `draw_epoch`

The frozen scores w·x never change either, so the loaders serve those in place of x (see fast.py).
For a multilabel task they serve ordinary batches of features and 0/1 labels.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Int
from lightning import LightningDataModule
from torch import Tensor

from alphanet_pl.alphanet import neighbours
from alphanet_pl.alphanet.fast import CachedBatch, EvaluationScores, TrainingScores
from alphanet_pl.alphanet.hyperparameters import DEFAULT_K, Hyperparameters
from alphanet_pl.alphanet.sampler import rho_sampler
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import CHUNK_VALUES, Samples, class_means
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.system.cache import Cache, digest_of
from alphanet_pl.system.errors import InputError, Option
from alphanet_pl.system.global_state import seeded


class FeatureDataModule(LightningDataModule):
    """A head and its features, which are known to fit together.

    Users build it through `CachedFeatures`, which first reads and checks their inputs.

    Attributes:
        rare: the rare classes that have training samples. These are the ones that are corrected.
        base: the other classes that have training samples.
    """

    def __init__(
        self,
        head: Head,
        class_groups: ClassGroups,
        train: Samples,
        val: Samples | None,
        test: Samples | None = None,
        *,
        settings: Hyperparameters,
        sampler: Callable[..., Any] | None = None,
        seed: int,
        cache: Cache,
        score_bytes: int,
    ) -> None:
        super().__init__()
        self.head, self.class_groups, self.task, self.seed = head, class_groups, train.task, seed
        self.train_samples, self.val_samples, self.test_samples = train, val, test
        self.rho, self.batch_size = settings.rho, settings.batch_size
        self.score_scale, self.sampler = settings.score_scale, sampler
        self._cache, self._score_bytes = cache, score_bytes // (1 if val is None else 2)

        # A class without training samples has no mean, so it neither has neighbours nor is one.
        counts = train.class_counts(head.classes)
        self.rare, self.base = (c[counts[c] > 0] for c in (class_groups.few, class_groups.base))
        if not len(train):
            raise InputError("AlphaNet needs the training samples. Without them, use stack.")
        if not (len(self.rare) and len(self.base)):
            raise self._cannot_apply("no base class" if len(self.rare) else "no rare class")
        self._is_rare = train.has_any(class_groups.masks["few"])

    # Neighbours

    def usable_k(self, k: int) -> int:
        """Return k. If it is the default and there are fewer base classes, return their number."""
        if k > len(self.base) == 1:
            raise self._cannot_apply("only one base class")
        if k > len(self.base) and k != DEFAULT_K:
            raise InputError(
                f"k={k} is above the {len(self.base)} base classes of "
                f"{self.train_samples.features.source}. Use k={len(self.base)} or less."
            )
        return min(k, len(self.base))

    def find_neighbours(self, k: int, rule: str | Callable[..., Any]) -> Int[Tensor, "rare k"]:
        """Find each rare class's neighbours, as rows of the head.

        `rule` is the name of one of the paper's rules, or a function like them.
        """
        k = self.usable_k(k)

        def apply(rule: Callable[..., Any]) -> Tensor:
            means = class_means(self.train_samples, self.head.classes, self._cache)
            found = rule(means[self.rare], means[self.base], k)
            shape = (len(self.rare), k)
            return self.base[
                _as_indices(found, shape, len(self.base), "neighbours", "base classes")
            ]

        if not isinstance(rule, str):
            with seeded(self.seed):
                return apply(rule)
        if rule == "random":
            return apply(partial(neighbours.random, seed=self.seed))
        find = partial(apply, getattr(neighbours, rule))
        version = self.train_samples.digest, digest_of(self.rare)
        return self._cache.shared(("neighbours", rule, k), find, version)

    # Epochs

    def draw_epoch(self, epoch: int) -> Int[Tensor, " rows"]:
        """Draw an epoch's rows. They depend only on the seed and the epoch, so a run can resume."""
        labels, generator = self.train_samples.labels, np.random.default_rng([self.seed, epoch + 1])
        if self.sampler is None:
            return rho_sampler(labels, self._is_rare, generator, self.rho)
        # A user's sampler may draw from the global generators instead.
        global_seed = int(np.random.SeedSequence([self.seed, epoch + 1, 2]).generate_state(1)[0])
        with seeded(global_seed):
            try:
                rows = self.sampler(labels.clone(), self._is_rare.clone(), generator)
            except TypeError as error:
                error.add_note(
                    "A sampler's generator is a numpy.random.Generator. PyTorch's own functions "
                    "need none, as its global generator is seeded for each epoch."
                )
                raise
        return _as_indices(rows, None, len(labels), "sampler", "training rows")

    def setup(self, stage: str) -> None:
        """Have Lightning count the batches in every epoch, as a user's sampler may vary them."""
        if self.sampler is not None and self.trainer:
            self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    # Loaders

    def train_dataloader(self) -> "EpochLoader":
        """Return batches that are drawn afresh in every epoch."""
        train, scale = self.train_samples, self.score_scale
        if self.task is MULTILABEL:
            return EpochLoader(self, partial(FeatureBatches, train))
        arguments = (train, self.head, self.rare, scale, self._device, self._score_bytes)
        scores = self._cache.shared(
            "train_scores",
            lambda: TrainingScores(*arguments, self._cache),
            (train.digest, scale, *self._scores_version),
        )
        return EpochLoader(self, scores.batches)

    def val_dataloader(self) -> Any:
        """Return the validation batches, if there are any."""
        if self.val_samples is None:
            return []
        return self._evaluation_loader("val", self.val_samples, self._score_bytes)

    def test_dataloader(self) -> Any:
        """Return the test batches. They are read once, so their scores are not kept."""
        if self.test_samples is None:
            raise InputError("There is no test data. Pass test=(features, labels).")
        return self._evaluation_loader("test", self.test_samples, 0)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Move a batch to the device, unless it holds cached scores, which are made there."""
        if isinstance(batch, CachedBatch):
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def _evaluation_loader(self, split: str, samples: Samples, max_bytes: int) -> Any:
        if self.task is MULTILABEL:
            size = max(1, CHUNK_VALUES // max(self.head.classes, self.head.width))
            return FeatureBatches(samples, torch.arange(len(samples)), size)
        arguments = (samples, self.head, self.rare, self._device, max_bytes)
        return self._cache.shared(
            f"{split}_scores",
            lambda: EvaluationScores(*arguments, self._cache),
            (samples.digest, *self._scores_version),
        )

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    @property
    def _scores_version(self) -> tuple[object, ...]:
        """What cached scores depend on, besides their samples."""
        return self.head.digest, digest_of(self.rare), self._device, self._score_bytes

    def _cannot_apply(self, found: str) -> InputError:
        return InputError(
            f"AlphaNet mixes base classes into rare ones, and {self.train_samples.features.source} "
            f"has {found} with training samples. Use {Option('method', 'stack')}, or change "
            f"{Option('data.few_below')}."
        )


class EpochLoader:
    """The training loader, which serves the rows of the Trainer's current epoch.

    `make_batches` turns row indices and a batch size into batches.
    """

    def __init__(
        self, data: FeatureDataModule, make_batches: Callable[[Tensor, int], Iterable[Any]]
    ) -> None:
        self._data, self.make_batches = data, make_batches
        self._drawn: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return math.ceil(len(self._rows()) / self._data.batch_size)

    def __iter__(self) -> Iterator[Any]:
        # As a generator, this waits for the first batch before it asks for the epoch. When
        # Lightning resumes, it makes the iterator before it has restored the epoch.
        yield from self.make_batches(self._rows(), self._data.batch_size)

    def _rows(self) -> Tensor:
        epoch = self._data.trainer.current_epoch if self._data.trainer else 0
        if epoch not in self._drawn:
            self._drawn = {epoch: self._data.draw_epoch(epoch)}
        return self._drawn[epoch]


class FeatureBatches:
    """Some rows of a split, as ordinary batches of `(features, labels)`."""

    def __init__(self, samples: Samples, rows: Int[Tensor, " rows"], size: int) -> None:
        self._samples, self._batches = samples, rows.split(size)

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for rows in self._batches:
            yield self._samples.features.rows(rows), self._samples.targets(rows)


def _as_indices(
    values: Any, shape: tuple[int, int] | None, limit: int, function: str, into: str
) -> Tensor:
    """Check that a function returned indices below `limit`: of that shape, or else in a row."""
    try:
        indices = torch.as_tensor(values.copy() if isinstance(values, np.ndarray) else values).cpu()
    except (TypeError, ValueError, RuntimeError):
        found = f"a {type(values).__name__}"
    else:
        if indices.shape != (shape or (max(1, indices.numel()),)):
            found = f"the shape {tuple(indices.shape)}"
        elif indices.is_floating_point() or indices.dtype == torch.bool:
            found = f"values of type {indices.dtype}"
        elif (indices := indices.long()).min() < 0 or indices.max() >= limit:
            found = f"indices from {int(indices.min())} to {int(indices.max())}"
        else:
            return indices
    size = f"{shape[0]} × {shape[1]}" if shape else "a flat, non-empty array of"
    raise InputError(
        f"The {function} function returned {found}. It must return {size} integer indices into "
        f"the {limit:,} {into}."
    )
