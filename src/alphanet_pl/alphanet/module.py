"""AlphaNet as a LightningModule.

A trained classifier scores class c as w_c·x + b_c. For each rare class, AlphaNet takes the rows
v_1 … v_k of its k nearest base classes, and learns how much of each to add:

    α = network(w, v_1, …, v_k),  scaled to α / ‖α‖₁        Eq. 1   `coefficients`
    ŵ = w + Σ α_i v_i                                       Eq. 2   `rare_scores`
    s(c, x) = ŵ_c·x + b_c if c is rare, else w_c·x + b_c    Eq. 4   `forward`

Only the network is trained, by the cross-entropy of s. Base classes and biases never change.
Where a sample can have several labels, the loss is each label's binary cross-entropy instead.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Float, Int
from lightning import LightningModule
from torch import Tensor, nn

from alphanet_pl.alphanet import checkpoints
from alphanet_pl.alphanet.datamodule import FeatureDataModule
from alphanet_pl.alphanet.fast import CachedBatch, EvaluationBatch, TrainingBatch
from alphanet_pl.alphanet.frozen_head import FrozenHead
from alphanet_pl.alphanet.hyperparameters import DEFAULT_K, LOSS, MODULE_KEYS, Hyperparameters
from alphanet_pl.alphanet.metrics import EpochMetrics, MeanLoss
from alphanet_pl.alphanet.network import (
    CoefficientNetwork,
    check_network,
    evaluation_mode,
    unit_l1_norm,
)
from alphanet_pl.alphanet.network_input import Rows, cheapest_rows
from alphanet_pl.core.head import Head
from alphanet_pl.core.task import SINGLE_LABEL
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.products import weighted_sums


@dataclass(frozen=True, eq=False)
class CorrectedBatch:
    """A batch as the corrected head scores it. This is what `AlphaNet.loss` is given.

    Attributes:
        alphas: the coefficients that it was scored with.
        labels: each sample's class, as a row index of the head. For a multilabel task it is a
            0/1 matrix of samples × labels.
    """

    alphas: Float[Tensor, "rare k"]
    labels: Tensor
    _frozen: FrozenHead
    _frozen_scores: Float[Tensor, "classes batch"]
    _rare_scores: Float[Tensor, "rare batch"]
    _cached: CachedBatch | None

    @cached_property
    def logits(self) -> Float[Tensor, "batch classes"]:
        """The scores of Eq. 4, times `score_scale`."""
        frozen = self._frozen
        return frozen.score_scale * frozen.merge(self._frozen_scores, self._rare_scores)

    def cross_entropy(self) -> Float[Tensor, " batch"]:
        """Compute each sample's cross-entropy, or the sum of its labels' binary ones."""
        if isinstance(self._cached, TrainingBatch):
            return self._cached.cross_entropy(self._rare_scores, self._frozen.score_scale)
        return self._frozen.task.sample_losses(self.logits, self.labels)

    def predictions(self) -> Tensor:
        """Return each sample's predicted class, or its 0/1 row of predicted labels."""
        if isinstance(self._cached, EvaluationBatch):
            return self._cached.predictions(self._rare_scores, self._frozen.rare)
        return self._frozen.task.decide(self.logits)


class AlphaNet(LightningModule):
    """AlphaNet as a LightningModule.

    It moves each rare class's row w to w + Σ α v, over the rows v of its k nearest base classes.
    One network, shared by all rare classes, gives the coefficients α. It trains on `data`, or on
    any DataLoader of `(features, labels)` whose labels are row indices of the head.

    Args:
        data: a `CachedFeatures`. It supplies the head, the rare classes and the class means.
        k: the number of neighbours.
        network: any module from rare × (k+1)·n_features to rare × k. The default is the paper's.
        objective: what is logged as `val/objective`: accuracy (the default), balanced_accuracy or
            f1_macro. For a multilabel task it is f1_macro (the default) or f1_micro.
        neighbours: a function `(rare_means, base_means, k)` that returns rare × k indices into
            the base classes. The default is the nearest by `metric`.
        constraint: a function from the network's outputs to α. The default scales each row to
            unit 1-norm.
        metrics: torchmetrics metrics of `(logits, labels)` by name, to log as `val/NAME`.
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
        objective: str | None = None,
        *,
        neighbours: Callable[..., Any] | None = None,
        constraint: Callable[..., Any] | None = None,
        metrics: Any = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.settings = Hyperparameters.of_module({"k": k, **settings})
        # The first call finds a subclass's own arguments. The second makes ours plain values.
        self.save_hyperparameters(ignore=checkpoints.UNSAVED_ARGUMENTS)
        self.save_hyperparameters(self.settings.model_dump(mode="json", include={*MODULE_KEYS}))

        if isinstance(data, FeatureDataModule):
            self.frozen, seed = FrozenHead.from_data(data, self.settings, neighbours), data.seed
        elif isinstance(data, Mapping):  # from load_from_checkpoint
            self.frozen, seed = FrozenHead.from_dict(data), 0
        else:
            raise InputError(f"data is a {type(data).__name__}. Give a CachedFeatures.")

        # The network's input never changes: each rare class's row, and then its neighbours'.
        head, members, k = self.frozen.original, self.frozen.members, self.neighbours.shape[1]
        if network is None:
            self.network: nn.Module = CoefficientNetwork(head.width, k, self.settings, seed)
            self.rows = cheapest_rows(head.weight, members, (*self.settings.hidden, k)[0])
        else:
            self.network, self.rows = network, Rows(head.weight, members)
        self.constraint = unit_l1_norm if constraint is None else constraint
        if self._own_parts & {"network", "constraint"}:
            with evaluation_mode(self, self.device):
                check_network(self.network, self.constraint, self.rows.values, k)

        task = self.frozen.task
        self.objective = objective or ("accuracy" if task is SINGLE_LABEL else task.objectives[0])
        self.mean_loss = MeanLoss()
        self.epoch_metrics = EpochMetrics(task, self.frozen.class_groups, self.objective, metrics)

    # The model

    @property
    def rare(self) -> Int[Tensor, " rare"]:
        """The rows of the head that are corrected."""
        return self.frozen.rare

    @property
    def neighbours(self) -> Int[Tensor, "rare k"]:
        """The rows of the head that each class in `rare` borrows from."""
        return self.frozen.neighbours

    def coefficients(self) -> Float[Tensor, "rare k"]:
        """Compute α (Eq. 1), with a row for each class in `rare`."""
        return self.constraint(self._network_outputs())

    def rare_scores(
        self, scores: Float[Tensor, "classes batch"], alphas: Float[Tensor, "rare k"]
    ) -> Float[Tensor, "rare batch"]:
        """Apply the update (Eq. 2), and return the rare classes' new scores.

        Since (w + Σ α v)·x = w·x + Σ α (v·x), it needs only the frozen head's `scores`, without
        their biases. Training, evaluation and `linear` all call this one method, so you can
        override it with any update that is linear in `scores`.
        """
        own = scores.index_select(0, self.rare).add_(self.frozen.rare_bias)
        return own.add_(weighted_sums(scores, self.neighbours, alphas))

    def forward(self, features: Float[Tensor, "n width"]) -> Float[Tensor, "n classes"]:
        """Score features with the corrected head (Eq. 4)."""
        scores = self.frozen.scores(features)
        return self.frozen.merge(scores, self.rare_scores(scores, self.coefficients()))

    def loss(self, batch: CorrectedBatch) -> Tensor:
        """Compute the mean cross-entropy.

        Override this for another loss, of `batch.logits`, `batch.labels` and `batch.alphas`.
        """
        return batch.cross_entropy().mean()

    # Training and evaluation

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        corrected = self._correct(batch, self.coefficients())
        loss = self.loss(corrected)
        self.mean_loss.update(loss, len(corrected.labels))
        # Lightning reads a logged Metric when the epoch ends, so logging it once is enough.
        if batch_idx == 0 and self.epoch_metrics.is_logged:
            self.log(LOSS, self.mean_loss, on_step=False, on_epoch=True, prog_bar=True)
        return loss

    def on_validation_epoch_start(self) -> None:
        # There is no autocast outside the steps, so these are the coefficients of `linear()`.
        self.evaluated_alphas = self.coefficients()
        self.epoch_metrics.reset()

    def validation_step(self, batch: Any, batch_idx: int) -> Tensor:
        corrected = self._correct(batch, self.evaluated_alphas)
        predictions = corrected.predictions()
        self.epoch_metrics.update(predictions, corrected.labels, lambda: corrected.logits)
        return predictions

    def on_validation_epoch_end(self) -> None:
        self.epoch_metrics.log("val", self.log)

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self.epoch_metrics.log("test", self.log)

    def configure_optimizers(self) -> Any:
        settings = self.settings
        # Lightning refuses to clip gradients for a fused optimiser under mixed precision.
        clips = self._trainer is not None and bool(self.trainer.gradient_clip_val)
        optimizer = _build_optimizer(self.parameters(), settings, fused=not clips)
        decay = torch.optim.lr_scheduler.StepLR(
            optimizer, settings.lr_step_epochs, settings.lr_factor
        )
        return {"optimizer": optimizer, "lr_scheduler": decay}

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            raise InputError("AlphaNet trains on one device, in seconds. Pass devices=1.")
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, FeatureDataModule):
            self.frozen.require_same_head(data)
        if stage == "fit":
            checkpoints.require_no_stand_ins(self)

    def _correct(self, batch: Any, alphas: Float[Tensor, "rare k"]) -> CorrectedBatch:
        """Score a batch of `(features, labels)`, or one whose frozen scores are cached."""
        if isinstance(batch, CachedBatch):
            scores, labels, cached = batch.scores, batch.labels, batch
        else:
            features, labels = self.frozen.unpack(batch)
            scores, cached = self.frozen.scores(features), None
        rare_scores = self.rare_scores(scores, alphas)
        return CorrectedBatch(alphas, labels, self.frozen, scores, rare_scores, cached)

    def _network_outputs(self) -> Tensor:
        takes_rows = type(self.network) is CoefficientNetwork
        outputs = self.network(self.rows if takes_rows else self.rows.values)
        return outputs.to(self.frozen.bias.dtype)

    # The result

    def linear(self) -> nn.Linear:
        """Return the corrected head under the present weights, as a new layer on the CPU."""
        head = self.corrected_head()
        layer = nn.Linear(head.width, head.classes, device="meta")
        layer.weight, layer.bias = nn.Parameter(head.weight), nn.Parameter(head.bias)
        return layer

    def corrected_head(self, alphas: Float[Tensor, "rare k"] | None = None) -> Head:
        """Return the head that scores as `rare_scores` does, by default under the present α."""
        with evaluation_mode(self, self.device):
            alphas = self.coefficients() if alphas is None else alphas
            return self.frozen.fold(self.rare_scores, alphas)

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        compute = {"network": self._network_outputs, "constraint": self.coefficients}
        with evaluation_mode(self, self.device):
            own = {n: compute[n]().cpu() if n in compute else None for n in self._own_parts}
        checkpoints.extend(checkpoint, self.frozen, own)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.migrate(checkpoint)
        is_resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        checkpoints.add_stand_ins(self, checkpoint, self._own_parts, is_resuming)

    @property
    def _own_parts(self) -> set[str]:
        """The names of the parts that the user has replaced."""
        is_own = {
            "network": type(self.network) is not CoefficientNetwork,
            "constraint": self.constraint is not unit_l1_norm,
            "neighbours": self.frozen.has_own_neighbours,
        }
        return {name for name in is_own if is_own[name]}

    def __setattr__(self, name: str, value: Any) -> None:
        """Skip nn.Module's slow checks for the name that Lightning sets around every hook."""
        if name == "_current_fx_name":
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)


def _build_optimizer(
    parameters: Iterable[nn.Parameter], settings: Hyperparameters, *, fused: bool
) -> torch.optim.Optimizer:
    shared: dict[str, Any] = {"lr": settings.lr, "weight_decay": settings.weight_decay}
    if settings.optimizer == "sgd":
        # Fused SGD reads uninitialised momentum if a gradient scaler skips its first step.
        return torch.optim.SGD(parameters, momentum=settings.betas[0], **shared)
    kind = torch.optim.AdamW if settings.optimizer == "adamw" else torch.optim.Adam
    return kind(parameters, betas=settings.betas, eps=settings.eps, fused=fused, **shared)
