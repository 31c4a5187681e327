"""Training the demo's backbone: a ResNet-32, then a class-balanced head on it (cRT)."""

import ctypes
import math
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from jaxtyping import Float, Int, UInt8
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.adapters.backbones.datasets import RawSplit
from alphanet_pl.adapters.backbones.preprocessing import STATISTICS
from alphanet_pl.adapters.backbones.resnets import ResNet32
from alphanet_pl.core.classes import Classes
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.trainer import BetweenEpochs, quiet_trainer
from alphanet_pl.system.writing import write_bytes

MEAN, DEVIATION = STATISTICS["cifar"]
BATCH_SIZE = 128
CROP_PADDING = 4
WARM_UP_SHARE = 0.05


class AugmentedBatches:
    """An epoch of shifted and mirrored images, drawn from (seed, epoch) so that it can resume."""

    def __init__(
        self,
        images: UInt8[Tensor, "n 32 32 3"],
        labels: Int[Tensor, " n"],
        trainer: Trainer,
        *,
        balanced: bool,
        seed: int,
    ) -> None:
        self.padded = functional.pad(images, (0, 0, *[CROP_PADDING] * 4))
        self.labels = labels
        self.trainer = trainer
        self.balanced = balanced
        self.seed = seed

    def __len__(self) -> int:
        return math.ceil(len(self.labels) / BATCH_SIZE)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        generator = torch.Generator().manual_seed(self.seed * 100_003 + self.trainer.current_epoch)
        count = len(self.labels)
        if self.balanced:
            weights = 1 / self.labels.bincount()[self.labels]
            order = torch.multinomial(weights, count, replacement=True, generator=generator)
        else:
            order = torch.randperm(count, generator=generator)
        for rows in order.split(BATCH_SIZE):
            yield self._augment(rows, generator), self.labels[rows]

    def _augment(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        offsets = torch.randint(2 * CROP_PADDING + 1, (2, len(rows), 1), generator=generator)
        ys, xs = offsets + torch.arange(32)
        mirrored = torch.rand(len(rows), 1, generator=generator) < 0.5
        xs = torch.where(mirrored, xs.flip(1), xs)
        crops = self.padded[rows[:, None, None], ys[:, :, None], xs[:, None, :]]
        return ((crops / 255 - torch.tensor(MEAN)) / torch.tensor(DEVIATION)).permute(0, 3, 1, 2)


class CifarClassifier(LightningModule):
    """A ResNet-32 with a linear head, to train whole or with the backbone frozen."""

    def __init__(self, backbone: ResNet32, classes: int, *, head_only: bool) -> None:
        super().__init__()
        self.backbone = backbone.requires_grad_(not head_only).train(not head_only)
        self.linear = nn.Linear(backbone.width, classes)

    def forward(self, images: Float[Tensor, "batch 3 32 32"]) -> Float[Tensor, "batch classes"]:
        """Score a batch of images."""
        scores: Tensor = self.linear(self.backbone(images))
        return scores

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """Compute a batch's cross-entropy."""
        images, labels = batch
        return functional.cross_entropy(self(images), labels)

    def configure_optimizers(self) -> Any:
        """Make Nesterov SGD, with a linear warm-up and a cosine decay."""
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.SGD(trained, lr=0.1, momentum=0.9, nesterov=True, weight_decay=2e-3)
        steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            warm_up = min(1.0, (step + 1) / (WARM_UP_SHARE * steps))
            return warm_up * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def weights(self) -> dict[str, Tensor]:
        """Return the weights under the usual ResNet-32 names, which `extract` reads."""
        return {
            name.removeprefix("backbone."): value.detach().cpu().contiguous()
            for name, value in self.state_dict().items()
        }


def train_networks(
    train: RawSplit,
    folder: Path,
    *,
    epochs: tuple[int, int],
    seed: int,
    device: torch.device,
    precision: str,
    on_progress: Callable[[int, int], None],
) -> tuple[Path, Path]:
    """Train the plain network and then its cRT head, going on from what `folder` holds.

    Returns the files of the two networks' weights.
    """
    classes = Classes.of(range(len(np.unique(train.labels))), train.source)
    images = torch.from_numpy(np.array(train.samples))
    labels = classes.encode(train.labels, train.source, "labels from 0 upwards")
    recipe = digest_of(images, labels, epochs, seed, precision)[:8]
    plain, balanced = (folder / f"{name}-{recipe}.safetensors" for name in ("plain", "crt"))
    torch.manual_seed(seed)
    backbone = ResNet32()
    for path, stage_epochs, before in ((plain, epochs[0], 0), (balanced, epochs[1], epochs[0])):
        if not path.exists():
            torch.manual_seed(seed)
            module = CifarClassifier(backbone, len(classes), head_only=path == balanced)
            module.to(memory_format=torch.channels_last)
            checkpoint = path.with_suffix(".ckpt")
            between = BetweenEpochs(
                checkpoint,
                0,
                lambda done, _, before=before: on_progress(before + done, sum(epochs)),  # type: ignore[misc]
            )
            with quiet_trainer(
                device, between, max_epochs=stage_epochs, precision=precision
            ) as trainer:
                batches = AugmentedBatches(
                    images, labels, trainer, balanced=path == balanced, seed=seed
                )
                trainer.fit(module, batches, ckpt_path=checkpoint if checkpoint.exists() else None)
            write_bytes(path, safetensors.torch.save(module.weights()))
            checkpoint.unlink(missing_ok=True)
        backbone.load_state_dict(safetensors.torch.load_file(path), strict=False)
    return plain, balanced


def keep_freed_memory() -> None:
    """Make glibc keep large freed blocks, so that each step's activations need no page faults.

    This lasts as long as the process, so only the command calls it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 32 * 2**20)
        mallopt(trim_threshold, 256 * 2**20)
