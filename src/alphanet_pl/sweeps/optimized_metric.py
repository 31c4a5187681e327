"""The validation metrics that a search optimises, as `optimized_metric` names them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.class_groups import REPORTED_GROUPS
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.evaluation.accuracy import METRIC_KEYS
from alphanet_pl.evaluation.multilabel import MULTILABEL_METRICS
from alphanet_pl.evaluation.objectives import METRIC_OF, Objective
from alphanet_pl.runs.folder import Run
from alphanet_pl.system.errors import InputError, listed

_METRICS = {SINGLE_LABEL: METRIC_KEYS, MULTILABEL: MULTILABEL_METRICS}


@dataclass(frozen=True)
class OptimizedMetric:
    """One metric on one class group, such as val/top1/few.

    Where the user named no metric, the task decides it, and the task is known only once the data
    has been read. Until then `metric` is None, and so is `group` if no group was named either.
    """

    metric: str | None
    group: str | None

    def __str__(self) -> str:
        return "/".join(filter(None, ("val", self.metric, self.group)))

    def for_task(self, task: Task) -> Self:
        """Fill in what the user left out, and refuse a metric that the task does not have."""
        default = METRIC_OF[task.objectives[0]]
        if self.group and task is SINGLE_LABEL:
            default = "top1"
        if (metric := self.metric or default) not in _METRICS[task]:
            raise InputError(
                f"{self} does not exist for a {task.name} task. Set optimized_metric to one of "
                f"{listed(f'val/{name}' for name in _METRICS[task])}."
            )
        return replace(self, metric=metric, group=self.group or "overall")

    def read(self, run: Run) -> float:
        """Return the metric's value in a finished run, out-of-fold if the run has that."""
        found = run.validation.get(str(self.metric), {}).get(str(self.group))
        if found is None:
            raise InputError(f"{run.folder} has no {self}. Choose another optimized_metric.")
        return found

    def require_measurable(self, bundle: Bundle) -> None:
        """Refuse a bundle whose validation data cannot give this metric honestly."""
        if bundle.val is None:
            raise InputError(
                f"A search for {self} needs validation data, and there is none. Provide some, or "
                "move some of the test set to validation with data.val_from_test=0.2."
            )
        if bundle.test is not None and bundle.val.digest == bundle.test.digest:
            raise InputError(
                f"{bundle.val.features.source} is the test data too, and a search never tunes on "
                "that. Give other validation data, or use data.use_val=false "
                "data.val_from_test=0.2."
            )
        if not bundle.val.has_any(bundle.splits.masks[self.group or "overall"]).any():
            raise InputError(
                f"{self} cannot be measured: {bundle.val.features.source} has no sample of a "
                f"{self.group} class. Choose another optimized_metric."
            )


def parse_optimized_metrics(stated: object, objective: Objective | None) -> list[OptimizedMetric]:
    """Read `optimized_metric`: null for the objective, one metric, or a list of them."""
    if stated is None:
        return [OptimizedMetric(objective and METRIC_OF[objective], objective and "overall")]
    is_list = isinstance(stated, Sequence) and not isinstance(stated, str) and len(stated) > 0
    return [_parse(str(each)) for each in (stated if is_list else [stated])]  # type: ignore[attr-defined]


def _parse(text: str) -> OptimizedMetric:
    if "test" in text.lower():
        raise InputError(
            f"optimized_metric={text} is refused: settings chosen on test data make the test "
            "results optimistic. Use a validation metric, such as val/top1/few."
        )
    words = [METRIC_OF.get(w, w) for w in re.split("[./]", text) if w not in ("result", "val")]
    known = dict.fromkeys(name for names in _METRICS.values() for name in names)
    metrics, groups = ([w for w in words if w in kind] for kind in (known, REPORTED_GROUPS))
    if not words or len(metrics) > 1 or len(groups) > 1 or len(words) > len(metrics + groups):
        raise InputError(
            f"optimized_metric={text} is not a metric. Write val/METRIC/GROUP, with a metric "
            f"from {listed(known, 20)} and a class group from {listed(REPORTED_GROUPS)}."
        )
    return OptimizedMetric(next(iter(metrics), None), next(iter(groups), "overall"))
