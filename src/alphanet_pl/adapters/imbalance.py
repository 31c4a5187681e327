"""Making a long-tailed training split from a larger one, as `data.imbalance` asks."""

import torch

from alphanet_pl.core.samples import Samples, ranks_in_class
from alphanet_pl.system.errors import Note, Option

IMBALANCE = Option("data.imbalance")
_FIT_A_HEAD = Option("data.classifier", "fit", python="head=None")


def draw_long_tail(
    train: Samples, n_classes: int, ratio: float, *, has_head: bool
) -> tuple[Samples, list[str]]:
    """Keep n × ratio^(−i / (K − 1)) rows of class i, where n is the size of the largest class.

    Sizes are rounded down, and are at least one. The draw does not depend on a job's seed, and the
    rows kept for a larger ratio are among those kept for a smaller one.
    """
    counts = train.class_counts(n_classes)
    exponents = -torch.linspace(0, 1, n_classes, dtype=torch.float64)
    # The margin keeps a whole number such as 500 × 100^-1 from being rounded down to 4.
    wanted = (int(counts.max()) * ratio**exponents + 1e-9).long().clamp(min=1)
    is_kept = ranks_in_class(train.labels) < wanted[train.labels]
    sizes = wanted.minimum(counts)
    note = (
        f"{IMBALANCE(f'{ratio:g}')} kept {int(is_kept.sum()):,} of {len(train):,} training rows: "
        f"{int(sizes[0]):,} of the first class and {int(sizes[-1]):,} of the last."
    )
    notes: list[str] = [note]
    n_short = int((counts < wanted).sum())
    if n_short and is_kept.all():
        text = (
            f"{IMBALANCE(f'{ratio:g}')} removed nothing, because no class is larger than that "
            f"profile allows. The results are for the data as it is, whose largest class is "
            f"{counts.max() / counts[counts > 0].min():.4g} times the size of its smallest."
        )
        return train, [Note(text, "warning", option=IMBALANCE)]
    if n_short:
        notes.append(
            f"{n_short:,} of {n_classes:,} classes have fewer training rows than that profile asks "
            "for, and keep them all."
        )
    if has_head and not is_kept.all():
        text = (
            f"The given head has probably been trained on the {int((~is_kept).sum()):,} rows that "
            f"{IMBALANCE} removed, so these are not results at that imbalance. Use {_FIT_A_HEAD}, "
            "or a head that was trained on the kept rows."
        )
        notes.append(Note(text, "warning", option=_FIT_A_HEAD))
    return train.subset(is_kept.nonzero()[:, 0]), notes
