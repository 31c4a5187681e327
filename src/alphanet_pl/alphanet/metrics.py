"""The metrics that AlphaNet logs in each epoch."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torchmetrics import Metric

from alphanet_pl.alphanet.hyperparameters import LOGGED_BY_TASK, OBJECTIVE, logged_key
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.task import MULTILABEL, Task
from alphanet_pl.evaluation.accuracy import ClassCounts
from alphanet_pl.evaluation.multilabel import f1_score
from alphanet_pl.evaluation.objectives import METRIC_OF
from alphanet_pl.system.errors import InputError, listed


class MeanLoss(Metric):
    """The mean loss over an epoch's samples.

    torchmetrics' MeanMetric looks for NaN in every step, which makes the host wait for the device.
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
    """Each class's number of correct predictions, of samples and of predictions.

    torchmetrics' accuracies build a classes × classes matrix, and score absent classes as 0.
    """

    right: Tensor
    seen: Tensor
    predicted: Tensor
    full_state_update = False

    def __init__(self, n_classes: int) -> None:
        super().__init__()
        # Apple GPUs cannot index_add_ 64-bit integers.
        for name in ("right", "seen", "predicted"):
            self.add_state(name, torch.zeros(n_classes, dtype=torch.int32), dist_reduce_fx="sum")

    def update(self, predictions: Tensor, labels: Tensor) -> None:
        """Count a batch of class indices or, for a multilabel task, of 0/1 rows."""
        if labels.ndim == 2:
            self.right += (predictions & labels.bool()).sum(dim=0, dtype=torch.int32)
            self.seen += labels.sum(dim=0, dtype=torch.int32)
            self.predicted += predictions.sum(dim=0, dtype=torch.int32)
            return
        ones = torch.ones_like(labels, dtype=torch.int32)
        self.right.index_add_(0, labels, (predictions == labels).int())
        self.seen.index_add_(0, labels, ones)
        self.predicted.index_add_(0, predictions, ones)

    def compute(self) -> Tensor:
        return torch.stack([self.right, self.seen, self.predicted])


class EpochMetrics(nn.Module):
    """The built-in metrics by class group, and the user's own, for one pass over a split.

    Attributes:
        values: the results of the last pass, by logged key.
        is_logged: whether they and the loss are also passed to Lightning. That takes a fifth of a
            small job's time, so a job turns it off if no logger or callback would read them.
    """

    def __init__(self, task: Task, class_groups: ClassGroups, objective: str, own: Any) -> None:
        super().__init__()
        if objective not in task.objectives:
            choices = listed(task.objectives)
            raise InputError(f"A {task.name} task has no objective={objective}. Use {choices}.")
        own = _checked({} if own is None else own, task)
        self._task = task
        self._class_groups, self._objective, self._names = class_groups, objective, list(own)
        self.counter, self.own = ClassCounter(len(class_groups.groups)), nn.ModuleList(own.values())
        self.values: dict[str, float] = {}
        self.is_logged = True

    def reset(self) -> None:
        """Forget the batches so far."""
        for metric in (self.counter, *self.own):
            metric.reset()

    def update(
        self,
        predictions: Tensor,
        labels: Tensor,
        logits: Callable[[], Float[Tensor, "batch classes"]],
    ) -> None:
        """Add a batch. Its logits are computed only if a user's metric needs them."""
        self.counter.update(predictions, labels)
        for metric in self.own:
            metric.update(logits(), labels)  # type: ignore[operator]

    def log(self, split: str, log: Callable[..., None]) -> None:
        """Compute `values` under keys that start with `split`, and pass each of them to `log`."""
        counts, groups = ClassCounts(*self.counter.compute().cpu()), self._class_groups
        found = counts.measures(groups)
        if self._task is MULTILABEL:
            found["f1_micro"] = {
                g: f1_score(counts, "f1_micro", m) for g, m in groups.masks.items()
            }
        self.values = {
            logged_key(split, metric, group): value
            for metric, group in LOGGED_BY_TASK[self._task.name]
            if (value := found[metric][group]) is not None
        }
        for name, own in zip(self._names, self.own, strict=True):
            self.values |= _as_numbers(f"{split}/{name}", own.compute())  # type: ignore[operator]
        if split == "val":
            objective = logged_key(split, METRIC_OF[self._objective], "overall")
            self.values[OBJECTIVE] = self.values.get(objective, 0.0)
        for key, value in self.values.items() if self.is_logged else ():
            # In double precision, two epochs tie only if they are really equal.
            exact = torch.tensor(value, dtype=torch.float64, device="cpu")
            log(key, exact, prog_bar=key == OBJECTIVE)


def _checked(metrics: Any, task: Task) -> dict[str, Metric]:
    """Check a user's metrics, given as a dict or a MetricCollection."""
    if not hasattr(metrics, "items"):
        raise InputError(
            f'metrics is a {type(metrics).__name__}. Give a dict by name, as in {{"ece": metric}}.'
        )
    taken = {OBJECTIVE, *(logged_key("val", *each) for each in LOGGED_BY_TASK[task.name])}
    for name, metric in metrics.items():
        if f"val/{name}" in taken:
            raise InputError(f"val/{name} is logged already. Give your metric another name.")
        if not isinstance(metric, Metric):
            raise InputError(
                f"The metric {name} is a {type(metric).__name__}. Give a torchmetrics.Metric."
            )
    return dict(metrics.items())


def _as_numbers(key: str, result: Any) -> dict[str, float]:
    """Turn a metric's result into numbers by key: val/NAME, or val/NAME_PART for each of many."""
    if isinstance(result, Tensor):
        result = result.squeeze().tolist()
    if not isinstance(result, Mapping | list | tuple):
        return {key: float(result)}
    parts = result.items() if isinstance(result, Mapping) else enumerate(result)
    return {k: v for name, part in parts for k, v in _as_numbers(f"{key}_{name}", part).items()}
