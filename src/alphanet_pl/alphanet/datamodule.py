"""Cached features, served to Lightning as frozen scores and drawn afresh every epoch."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from jaxtyping import Int
from lightning import LightningDataModule
from torch import Tensor

from alphanet_pl.alphanet.frozen_head import trained_rare_and_base
from alphanet_pl.alphanet.frozen_scores import (
    EvaluationScores,
    TrainingBatch,
    TrainingScores,
)
from alphanet_pl.alphanet.hyperparameters import AlphaNetSettings
from alphanet_pl.core.samples import BalancedDraw, Samples
from alphanet_pl.methods.interface import Problem
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError


class RhoSampler:
    """The paper's sampler: all F rare rows and ⌊ρF⌋ base rows, shuffled."""

    def __init__(
        self, labels: Int[Tensor, " samples"], base: Int[Tensor, " base"], rho: float, seed: int
    ) -> None:
        self.few_rows = torch.isin(labels, base, invert=True).nonzero()[:, 0]
        self._draw = BalancedDraw(labels, base)
        # In binary floating point, 0.29 × 100 is just under 29.
        self._base_size = math.floor(Fraction(str(rho)) * len(self.few_rows))
        self._seed = seed

    def __len__(self) -> int:
        return len(self.few_rows) + self._base_size

    def epoch(self, epoch: int) -> Int[Tensor, " rows"]:
        """Draw an epoch's rows, which depend on (seed, epoch) alone."""
        generator = np.random.default_rng([self._seed, epoch + 1])
        rows = torch.cat([self.few_rows, self._draw(self._base_size, generator)])
        return rows[torch.from_numpy(generator.permutation(len(rows)))]


class EpochBatches:
    """The training loader.

    It asks for the epoch only at the first batch: on resuming, Lightning iterates too early.
    """

    def __init__(
        self, scores: TrainingScores, sampler: RhoSampler, size: int, epoch: Callable[[], int]
    ) -> None:
        self.scores, self._sampler, self._size, self._epoch = scores, sampler, size, epoch

    def __len__(self) -> int:
        return math.ceil(len(self._sampler) / self._size)

    def __iter__(self) -> Iterator[TrainingBatch]:
        yield from self.scores.batches(self._sampler.epoch(self._epoch()), self._size)


class ScoredFeatures(LightningDataModule):
    """A DataModule that serves the frozen head's scores in place of features.

    Scores are computed when a loader is first asked for, on the Trainer's device.
    """

    def __init__(
        self, problem: Problem, settings: AlphaNetSettings, test: Samples | None = None
    ) -> None:
        super().__init__()
        self.problem, self._test = problem, test
        self.rho, self.batch_size = settings.rho, settings.batch_size
        self.score_scale = settings.score_scale
        self._rare, self._base = trained_rare_and_base(problem)

    def train_dataloader(self) -> EpochBatches:
        """Return batches that are drawn afresh every epoch."""
        problem, device, room = self.problem, self._device, self._byte_limit
        train, head, cache = problem.train, problem.head, problem.resources.cache
        scores = cache.shared(
            "train_scores",
            lambda: TrainingScores(train, head, self._rare, self.score_scale, device, room, cache),
            (train.digest, self.score_scale, *self._version),
        )
        sampler = RhoSampler(train.labels, self._base, self.rho, problem.seed)
        return EpochBatches(scores, sampler, self.batch_size, self._epoch)

    def val_dataloader(self) -> Any:
        """Return the validation batches, if there are any."""
        return [] if self.problem.val is None else self._evaluation("val", self.problem.val)

    def test_dataloader(self) -> EvaluationScores:
        """Return the test batches."""
        if self._test is None:
            raise InputError("There is no test data. Pass test=(features, labels).")
        return self._evaluation("test", self._test)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Leave the batch as it is: it was made on the device."""
        return batch

    def _evaluation(self, part: str, samples: Samples) -> EvaluationScores:
        head, cache = self.problem.head, self.problem.resources.cache
        # Test samples are seen once, so their scores are not kept.
        room = self._byte_limit if part == "val" else 0
        return cache.shared(
            f"{part}_scores",
            lambda: EvaluationScores(samples, head, self._rare, self._device, room, cache),
            (samples.digest, *self._version),
        )

    def _epoch(self) -> int:
        return self.trainer.current_epoch if self.trainer else 0

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else self.problem.resources.device

    @property
    def _byte_limit(self) -> int:
        return self.problem.resources.score_bytes // (1 if self.problem.val is None else 2)

    @property
    def _version(self) -> tuple[object, ...]:
        return self.problem.head.digest, digest_of(self._rare), self._device, self._byte_limit
