"""AlphaNet as a LightningModule."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float, Int
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import Metric

from alphanet_pl.alphanet import checkpoint_format
from alphanet_pl.alphanet.datamodule import ScoredFeatures
from alphanet_pl.alphanet.frozen_head import DeviceTensors, FrozenHead
from alphanet_pl.alphanet.frozen_scores import EvaluationBatch, TrainingBatch
from alphanet_pl.alphanet.hyperparameters import (
    DEFAULT_K,
    LOGGED,
    LOSS,
    MODULE_KEYS,
    OBJECTIVE,
    AlphaNetSettings,
    logged_key,
    module_settings,
)
from alphanet_pl.alphanet.network import (
    CoefficientNetwork,
    Rows,
    StoredOutputs,
    cheapest_rows,
    check_network,
    evaluation_mode,
)
from alphanet_pl.evaluation.accuracy import ClassCounts
from alphanet_pl.evaluation.objectives import METRIC_OF
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.products import weighted_sums


@dataclass(frozen=True, eq=False)
class CorrectedBatch:
    """A training batch under the corrected head: what `AlphaNet.loss` is given."""

    alphas: Float[Tensor, "rare k"]
    _rare_scores: Float[Tensor, "rare batch"]
    _frozen: TrainingBatch
    _head: DeviceTensors

    @property
    def labels(self) -> Int[Tensor, " batch"]:
        """Rows of the head."""
        return self._frozen.labels

    @property
    def logits(self) -> Float[Tensor, "batch classes"]:
        """The corrected scores, times `score_scale`."""
        head = self._head
        scores = self._frozen.scores + head.bias[:, None]
        return head.score_scale * scores.index_copy(0, head.rare, self._rare_scores).T

    def cross_entropy(self) -> Float[Tensor, " batch"]:
        """Compute each sample's cross-entropy of `logits`, in the fast form.

        All frozen classes act as one, and what a sample loses among them is a constant.
        """
        frozen, scale = self._frozen, self._head.score_scale
        rare = self._rare_scores if scale == 1 else scale * self._rare_scores
        log_chances = torch.cat([rare, frozen.frozen_log_sum_exp[None]]).log_softmax(dim=0)
        return frozen.loss_among_frozen - log_chances.gather(0, frozen.targets[None]).view(-1)


class MeanLoss(Metric):
    """The mean loss over an epoch's samples.

    The library's MeanMetric would look for NaN in every step, and so wait for the device.
    """

    total: Tensor
    samples: Tensor
    full_state_update = False

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros((), dtype=torch.float32), dist_reduce_fx="sum")
        self.add_state("samples", torch.zeros((), dtype=torch.int32), dist_reduce_fx="sum")

    def update(self, mean: Tensor, samples: int) -> None:
        self.total.add_(mean.detach(), alpha=samples)
        self.samples.add_(samples)

    def compute(self) -> Tensor:
        return self.total / self.samples


class ClassCounter(Metric):
    """Hits, samples and predictions by class.

    The library's own metrics would build a classes × classes matrix, and score absent classes 0.
    """

    right: Tensor
    seen: Tensor
    predicted: Tensor
    higher_is_better = True
    full_state_update = False

    def __init__(self, classes: int) -> None:
        super().__init__()
        # Apple GPUs cannot index_add_ 64-bit integers.
        for name in ("right", "seen", "predicted"):
            self.add_state(name, torch.zeros(classes, dtype=torch.int32), dist_reduce_fx="sum")

    def update(self, predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"]) -> None:
        ones = torch.ones_like(labels, dtype=torch.int32)
        self.right.index_add_(0, labels, (predictions == labels).int())
        self.seen.index_add_(0, labels, ones)
        self.predicted.index_add_(0, predictions, ones)

    def counted(self) -> ClassCounts:
        """Return the counts so far, on the CPU."""
        return ClassCounts(self.right.cpu(), self.seen.cpu(), self.predicted.cpu())

    def compute(self) -> dict[str, Float[Tensor, " classes"]]:
        return self.counted().by_class()


def optimizer_and_schedule(
    parameters: Iterable[nn.Parameter], settings: AlphaNetSettings, *, fused: bool
) -> dict[str, Any]:
    """Build what `configure_optimizers` returns."""
    shared: dict[str, Any] = {"lr": settings.lr, "weight_decay": settings.weight_decay}
    optimizer: torch.optim.Optimizer
    if settings.optimizer == "sgd":
        # Fused, it would use its momentum uninitialised after a gradient scaler skips step 1.
        optimizer = torch.optim.SGD(parameters, momentum=settings.betas[0], **shared)
    else:
        kind = torch.optim.AdamW if settings.optimizer == "adamw" else torch.optim.Adam
        optimizer = kind(parameters, betas=settings.betas, eps=settings.eps, fused=fused, **shared)
    steps = torch.optim.lr_scheduler.StepLR(optimizer, settings.lr_step_epochs, settings.lr_factor)
    return {"optimizer": optimizer, "lr_scheduler": steps}


class AlphaNet(LightningModule):
    """AlphaNet as a LightningModule.

    It moves each rare class's row w to w + Σ α v, over the rows v of its k nearest base classes.
    One network, shared by all rare classes, gives the coefficients α.

    Args:
        data: a `CachedFeatures`. `load_from_checkpoint` supplies what it needs of it.
        k: the number of neighbours.
        network: any module from rare × (k+1)·width to rare × k. Its outputs are scaled to unit
            1-norm. The default is the paper's.
        objective: what is logged as `val/objective`: accuracy, balanced_accuracy or f1_macro.
        **settings: metric, hidden, activation, negative_slope, optimizer, lr, betas, eps,
            weight_decay, lr_step_epochs and lr_factor, as on the command line.

    Example:
        >>> import numpy as np
        >>> import alphanet_pl
        >>> labels = np.repeat([0, 1, 2], [40, 30, 3])
        >>> data = alphanet_pl.CachedFeatures((np.eye(3), np.zeros(3)), (np.eye(3)[labels], labels))
        >>> module = alphanet_pl.AlphaNet(data, k=2)
        >>> module.coefficients().shape
        torch.Size([1, 2])
        >>> module.linear()  # after Trainer.fit(module, datamodule=data), the corrected head
        Linear(in_features=3, out_features=3, bias=True)
    """

    def __init__(
        self,
        data: Any,
        k: int = DEFAULT_K,
        network: nn.Module | None = None,
        objective: str = "accuracy",
        **settings: Any,
    ) -> None:
        super().__init__()
        if objective not in METRIC_OF:
            raise InputError(f"There is no objective={objective}. Use {listed(METRIC_OF)}.")
        self.settings, self.objective = module_settings({"k": k, **settings}), objective
        # The first call finds a subclass's own arguments; the second makes ours plain values.
        self.save_hyperparameters(ignore=["data", "network"])
        self.save_hyperparameters(self.settings.model_dump(mode="json", include={*MODULE_KEYS}))

        if isinstance(data, ScoredFeatures):
            frozen = FrozenHead.from_problem(data.problem, self.settings, data.score_scale)
        elif isinstance(data, Mapping):
            frozen = FrozenHead.from_plain(data)
        else:
            raise InputError(f"data is a {type(data).__name__}. Give a CachedFeatures.")
        self.frozen, head, k = frozen, frozen.head, frozen.neighbours.shape[1]
        self.on_device = DeviceTensors(frozen)
        self.counts, self.mean_loss = ClassCounter(head.classes), MeanLoss()

        self.network: nn.Module
        if network is None:
            seed = data.problem.seed if isinstance(data, ScoredFeatures) else 0
            self.network = CoefficientNetwork(head.width, k, self.settings, seed)
            self.rows = cheapest_rows(head.weight, frozen.members, (*self.settings.hidden, k)[0])
        else:
            self.network, self.rows = network, Rows(head.weight, frozen.members)
            with evaluation_mode(self.network, self.device):
                check_network(network, self.rows.values, k)

    @property
    def rare(self) -> Int[Tensor, " rare"]:
        """The rows of the head that are corrected."""
        return self.on_device.rare

    def coefficients(self) -> Float[Tensor, "rare k"]:
        """Compute α, with a row for each class in `rare`."""
        outputs = self._outputs().to(self.on_device.bias.dtype)
        return outputs / outputs.abs().sum(dim=1, keepdim=True).clamp(min=1e-30)

    def rare_scores(
        self, scores: Float[Tensor, "classes batch"], alphas: Float[Tensor, "rare k"]
    ) -> Float[Tensor, "rare batch"]:
        """Compute (w + Σ α v)·x + b, from the frozen scores w·x and v·x."""
        frozen = self.on_device
        own = scores.index_select(0, frozen.rare).add_(frozen.rare_bias)
        return own.add_(weighted_sums(scores, frozen.neighbours, alphas))

    def loss(self, batch: CorrectedBatch) -> Tensor:
        """Compute the mean cross-entropy.

        Override this for another loss, of `batch.logits`, `batch.labels` and `batch.alphas`.
        """
        return batch.cross_entropy().mean()

    def training_step(self, batch: TrainingBatch, batch_idx: int) -> Tensor:
        alphas = self.coefficients()
        scores = self.rare_scores(batch.scores, alphas)
        loss = self.loss(CorrectedBatch(alphas, scores, batch, self.on_device))
        self.mean_loss.update(loss, len(batch.labels))
        # Lightning reads a metric when the epoch ends. Naming it in every step would slow them.
        if batch_idx == 0:
            self.log(LOSS, self.mean_loss, on_step=False, on_epoch=True, prog_bar=True)
        return loss

    def validation_step(self, batch: EvaluationBatch, batch_idx: int) -> Int[Tensor, " batch"]:
        best = batch.predictions(self.rare, self.rare_scores(batch.scores, self._alphas))
        self.counts.update(best, batch.labels)
        return best

    def test_step(self, batch: EvaluationBatch, batch_idx: int) -> Int[Tensor, " batch"]:
        return self.validation_step(batch, batch_idx)

    def on_validation_epoch_start(self) -> None:
        # Outside the steps there is no autocast, so these are the coefficients of `linear()`.
        self._alphas = self.coefficients()
        self.counts.reset()

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def on_validation_epoch_end(self) -> None:
        figures = self._figures("val")
        objective = figures[logged_key("val", METRIC_OF[self.objective], "overall")]
        self.log_dict(figures)
        self.log(OBJECTIVE, objective, prog_bar=True)

    def on_test_epoch_end(self) -> None:
        self.log_dict(self._figures("test"))

    def configure_optimizers(self) -> Any:
        # Lightning refuses to clip for a fused optimiser under mixed precision.
        clips = self._trainer is not None and bool(self.trainer.gradient_clip_val)
        return optimizer_and_schedule(self.parameters(), self.settings, fused=not clips)

    def forward(self, features: Float[Tensor, "n width"]) -> Float[Tensor, "n classes"]:
        """Score features with the corrected head."""
        scores = (self.frozen.head.weight.to(features) @ features.T).to(self.on_device.bias.dtype)
        rare = self.rare_scores(scores, self.coefficients())
        return (scores + self.on_device.bias[:, None]).index_copy(0, self.rare, rare).T

    def linear(self) -> nn.Linear:
        """Return the corrected head under the present weights, as a new layer on the CPU."""
        head = self.frozen.corrected(self.settled_coefficients())
        layer = nn.Linear(head.width, head.classes, device="meta")
        layer.weight, layer.bias = nn.Parameter(head.weight), nn.Parameter(head.bias.clone())
        return layer

    def settled_coefficients(self) -> Float[Tensor, "rare k"]:
        """Compute α as evaluation sees it, on the CPU."""
        with evaluation_mode(self.network, self.device):
            return self.coefficients().to("cpu", torch.float32)

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            raise InputError("AlphaNet trains on one device, in seconds. Pass devices=1.")
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, ScoredFeatures) and not self.frozen.scores_alike(
            data.problem.head, data.problem.splits, data.score_scale
        ):
            raise InputError(
                "This AlphaNet was made for another head, other splits or another score_scale "
                "than the datamodule has. Pass the same data to both."
            )
        if stage == "fit" and isinstance(self.network, StoredOutputs):
            raise InputError(checkpoint_format.NETWORK_NEEDED)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        with evaluation_mode(self.network, self.device):
            outputs = None if self._has_default_network else self._outputs().cpu()
        checkpoint_format.add_frozen_head(checkpoint, self.frozen, outputs)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint_format.migrate(checkpoint)
        if self._has_default_network or isinstance(self.network, StoredOutputs):
            is_resuming = self._trainer is not None and self.trainer.state.fn == "fit"
            self.network = (
                checkpoint_format.substitute_outputs(checkpoint, self.frozen, is_resuming)
                or self.network
            )

    @property
    def _has_default_network(self) -> bool:
        return type(self.network) is CoefficientNetwork

    def _outputs(self) -> Tensor:
        return self.network(self.rows if self._has_default_network else self.rows.values)

    def _figures(self, part: str) -> dict[str, Tensor]:
        """In double precision, so that two epochs tie only if they are equal."""
        found = self.counts.counted().measures(self.frozen.splits)
        return {
            logged_key(part, measure, split): torch.tensor(value, dtype=torch.float64, device="cpu")
            for measure, split in LOGGED
            if (value := found[measure][split]) is not None
        }
