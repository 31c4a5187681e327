"""The user's class prior, class weights and minimum recalls, as offsets to a head's biases."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.core.classes import Classes
from alphanet_pl.core.folds import CrossFit
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.decisions.calibration import Calibration
from alphanet_pl.system.errors import InputError, Option, listed

ByClass = Mapping[str, float] | Sequence[float]

# A share or a weight of zero is replaced by this one, so that the biases stay finite.
_ALMOST_ZERO = 1e-30
# The most that a bias is raised, in units of calibrated log-odds. It would win every sample.
_MAX_RAISE = 100.0
_MAX_SWEEPS = 2000


@dataclass(frozen=True, eq=False)
class Preferences:
    """What the user knows or wants about each class, in the order of the head's rows.

    Attributes:
        prior: the classes' shares in production, which sum to 1.
        weight: the cost of missing each class.
        min_recall: the recall that some classes must have, by their row.
    """

    prior: Float[Tensor, " classes"] | None
    weight: Float[Tensor, " classes"] | None
    min_recall: Mapping[int, float]

    @classmethod
    def read(
        cls,
        classes: Classes,
        prior: ByClass | None,
        weight: ByClass | None,
        min_recall: Mapping[str, float] | None,
    ) -> "Preferences":
        """Match the user's values, which are by label or in the head's order, to the classes."""
        shares = None if prior is None else _in_order("class_prior", prior, classes, torch.nan)
        if shares is not None and shares.isnan().any():
            raise InputError(
                f"class_prior has no share for {classes.shown(shares.isnan())}. Give one for every "
                "class, and 0 for a class that never occurs."
            )
        return cls(
            None if shares is None else shares / shares.sum(),
            None if weight is None else _in_order("class_weight", weight, classes, 1.0),
            _by_row("min_recall", min_recall or {}, classes),
        )

    def __bool__(self) -> bool:
        return self.prior is not None or self.weight is not None or bool(self.min_recall)

    def offsets(self, calibration: Calibration) -> Float[Tensor, " classes"]:
        """Compute the offsets to a head's scores that apply the prior and the weights.

        By Bayes' rule, the prior replaces the validation data's class distribution, and a weight
        multiplies its class's probability. Without a prior, the head keeps the balance between
        classes that its objective gave it, so weights of 1 change nothing.
        """
        logits = torch.zeros(len(calibration.offsets), dtype=torch.float64)
        if self.prior is not None:
            logits += calibration.offsets - calibration.prevalence.log()
            logits += (self.prior * len(logits)).clamp(min=_ALMOST_ZERO).log()
            logits -= logits[self.prior > 0].mean()
        if self.weight is not None:
            logits += (
                (self.weight / self.weight[self.weight > 0].median()).clamp(min=_ALMOST_ZERO).log()
            )
        return (logits / calibration.scale).float()


def raise_to_recalls(
    heads: CrossFit,
    val: Samples,
    targets: Mapping[int, float],
    classes: Classes,
    scale: float,
    slack: float,
) -> Float[Tensor, " classes"]:
    """Find the smallest raises of the named classes' biases that give each its recall.

    Raising one class can only take samples from the others, so raising each in turn by what it
    still needs ends at the smallest solution, or grows without end if there is none. No other
    solution changes fewer predictions.

    Args:
        scale: the calibrated log-odds that one unit of score is worth.
        slack: by how much, in log-odds, a class must win a sample that it needs.
    """
    if val.task is MULTILABEL:
        return _raise_tags(heads, val, targets, slack / scale)
    named = torch.tensor(list(targets))
    rows = torch.isin(val.labels, named).nonzero()[:, 0]
    some, batches = val.subset(rows), []
    for at, scores in CrossFit(heads.heads, heads.fold[rows]).score_batches(some, named.device):
        others = scores.index_fill(1, named, -torch.inf).amax(dim=1, keepdim=True)
        batches.append((some.labels[at], scale * torch.cat([scores[:, named], others], 1).double()))
    labels, logits = map(torch.cat, zip(*batches, strict=True))

    # For each named class: by how much each other class leads it, on each of its own samples.
    leads = []
    for index, row in enumerate(targets):
        own = logits[labels == row]
        leads.append((own - own[:, index, None]).index_fill_(1, torch.tensor(index), -torch.inf))
    needed = [
        n_needed(target, len(each)) for target, each in zip(targets.values(), leads, strict=True)
    ]
    raises = torch.zeros(len(named) + 1, dtype=torch.float64)
    for _ in range(_MAX_SWEEPS):
        before = raises.clone()
        for index, (lead, count) in enumerate(zip(leads, needed, strict=True)):
            gap = (lead + raises).amax(dim=1).kthvalue(count).values if count else -math.inf
            raises[index] = max(raises[index], gap + slack)
        if raises.equal(before):
            return torch.zeros(len(classes)).index_copy_(0, named, (raises[:-1] / scale).float())
        if raises.max() > _MAX_RAISE:
            break
    rising = torch.zeros(len(classes), dtype=torch.bool).index_copy_(
        0, named, (raises > before)[:-1]
    )
    why = (
        "some of them compete for the same validation samples, so raising one lowers another"
        if rising.sum() > 1
        else "the head rules this class out on too many of its validation samples"
    )
    raise InputError(
        f"min_recall cannot be met for {classes.shown(rising)}: {why}. Ask for a lower recall.",
        option=Option("min_recall"),
    )


def _raise_tags(
    heads: CrossFit, val: Samples, targets: Mapping[int, float], slack: float
) -> Float[Tensor, " classes"]:
    """Find each label's raise on its own, as the labels of a multilabel head do not compete."""
    sets, raises = val.sets, torch.zeros(val.sets.n_labels)
    for label, recall in targets.items():
        rows = sets.rows[sets.labels == label]
        own = CrossFit(heads.heads, heads.fold[rows]).only(torch.tensor([label]))
        scores = torch.cat([s[:, 0] for _, s in own.score_batches(val.subset(rows), rows.device)])
        if count := n_needed(recall, len(rows)):
            raises[label] = ((-scores).kthvalue(count).values + slack).relu()
    return raises


def n_needed(recall: float, n_samples: int) -> int:
    """Count the correct answers that a recall takes."""
    return math.ceil(Fraction(str(recall)) * n_samples)


def _by_row(name: str, values: Mapping[str, float], classes: Classes) -> dict[int, float]:
    """Key values by the head's rows instead of by labels or names."""
    found: dict[int, float] = {}
    for label, value in values.items():
        if (row := classes.row_of(label)) is None:
            close = difflib.get_close_matches(label, classes.names, n=1)
            fix = f"Did you mean {close[0]!r}?" if close else f"They are: {listed(classes.labels)}."
            raise InputError(f"{name} names {label[:80]!r}, which is not one of the classes. {fix}")
        if row in found:
            raise InputError(f"{name} names the class {classes.names[row]!r} twice. Name it once.")
        found[row] = value
    return found


def _in_order(name: str, values: ByClass, classes: Classes, default: float) -> Tensor:
    """Return a value for each row of the head. Classes that a mapping lacks get the default."""
    if isinstance(values, Mapping):
        by_row = _by_row(name, values, classes)
        values = [by_row.get(row, default) for row in range(len(classes))]
    if len(values) != len(classes):
        raise InputError(
            f"{name} has {len(values):,} numbers, but the corrected head has {len(classes):,} "
            "classes. Give one for each of those in order, or a mapping from label to number."
        )
    if not any(values):
        raise InputError(f"{name} is 0 for every class. Make it positive for at least one.")
    return torch.tensor(values, dtype=torch.float64)
