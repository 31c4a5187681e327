"""Finding rows that leak from one split into another.

Copies of one row are not independent, and neither are rows that the user has put in one group.
Validation rows that depend on a training row in either way are left out. The others carry their
group, so that folds and intervals keep it together. Leaks into the test data only get a warning,
because test data must never change a result.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.checks.copies import (
    ROWS_MEASURED,
    RowIndex,
    first_with_same,
    is_repeated,
    measure_near_copies,
    number_joined_groups,
    repeat_naturally,
    share_interpolated,
)
from alphanet_pl.core.bundle import SPLIT_NAMES, SPLITS, Bundle
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Samples
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import Note, Option

GROUPS = Option("data.groups_key", "COLUMN", python="groups=[...]")

# Copies that could not move a metric by a tenth of a point are left as they are.
_VISIBLE = 0.001
_MANY_COPIES = 0.2
_FEW_GROUPS = 3
# The shares of rows that must lie near a training row, or almost on one, to be suspicious.
_SUSPICIOUS_SHARES = np.array([0.4, 0.03])
_NEARLY_ALL = 0.9


def remove_leaks(bundle: Bundle, *, are_scores: bool = False) -> Bundle:
    """Drop the validation rows that the training data has, and give every row its group.

    `are_scores` says that the features are a model's scores, which often repeat naturally.
    """
    splits = {split: samples for split, samples in bundle.parts.items() if len(samples)}
    index = RowIndex.scan([samples.features for samples in splits.values()])
    spans = dict(zip(splits, index.spans, strict=True))
    labels = joint_labels(splits)
    originals, is_empty = index.originals.copy(), index.find_empty_inputs(labels)
    # The training and validation rows are judged on their own, as if there were no test data.
    without_test = index.without_last_split() if "test" in splits and len(splits) > 1 else index
    n_rows = len(without_test)
    originals[:n_rows] = without_test.originals
    is_empty[:n_rows] = without_test.find_empty_inputs(labels[:n_rows])
    # Tokens repeat naturally. Copies of a whole sentence are found through its stated group.
    is_natural = bundle.is_per_position or _are_repeats_natural(
        without_test if without_test.has_repeats else index, labels, spans, are_scores
    )
    copies = np.where(is_empty | is_natural, np.arange(len(labels)), originals[originals])
    stated = bundle.stated_groups or {}
    rows = {k: _Split(k, v, copies[spans[k]], stated.get(k)) for k, v in splits.items()}
    train, val, test = map(rows.get, SPLITS)
    notes, in_training = [], None

    if train and val and (found := val.also_in(train)).any():
        rest = " That leaves no validation data." if found.all() else ""
        effect = (
            f"they were left out of validation.{rest} Split the data before any oversampling or "
            "augmentation."
        )
        notes.append(val.overlap_warning(train, found, effect))
        rows["val"] = val.without(found)
    for other in filter(None, (train, val)):
        if test and (found := test.also_in(other)).any():
            in_training = torch.from_numpy(found) if other is train else in_training
            # Test data that is the validation data as a whole has a warning of its own.
            if other is train or other.samples.digest != test.samples.digest:
                notes.append(test.overlap_warning(other, found, "the test metrics are optimistic."))
    # Rows that share their categories are near each other without being related.
    if train and not is_natural and train.stated is None and not index.is_mostly_discrete:
        notes += _describe_near_copies(index, labels, spans, np.where(is_empty, -1, copies))

    left = {name: each for name, each in rows.items() if len(each.samples)}
    grouped: dict[str, Any] = {k: left[k].grouped() if k in left else None for k in rows}
    groups = {name: each.stated for name, each in left.items() if each.stated is not None}
    changed = replace(bundle, **grouped, stated_groups=groups or None, test_in_training=in_training)
    return changed.with_notes(*notes, *(note for each in left.values() for note in each.notes()))


def joint_labels(splits: Mapping[str, Samples]) -> Array:
    """Return one label for each row of all splits. A row with several gets its rarest overall.

    The test split, which comes last, has no say in the labels of the others.
    """
    if all(samples.label_sets is None for samples in splits.values()):
        return torch.cat([samples.labels for samples in splits.values()]).numpy()
    labels = LabelSets.concatenate([samples.sets for samples in splits.values()]).rarest()
    if earlier := [samples.sets for split, samples in splits.items() if split != "test"]:
        labels[: sum(map(len, earlier))] = LabelSets.concatenate(earlier).rarest()
    return labels.numpy()


@dataclass(frozen=True, eq=False)
class _Split:
    """One split's rows. `originals` has each row's first copy among the rows of all splits."""

    name: str
    samples: Samples
    originals: Array
    stated: Tensor | None

    @cached_property
    def duplicates(self) -> Array:
        """A mask of the rows that are copies of an earlier row of this split."""
        return first_with_same(self.originals) != np.arange(len(self.originals))

    def share(self, found: Array) -> float:
        """Return these rows' weight in accuracy or in balanced accuracy, whichever is more."""
        labels = self.samples.labels.numpy()
        sizes = np.bincount(labels)
        return float(max(found.mean(), (1 / sizes[labels[found]]).sum() / np.count_nonzero(sizes)))

    def also_in(self, other: "_Split") -> Array:
        """Mark the rows that have a copy, or a row of their group, in another split."""
        found = np.isin(self.originals, other.originals)
        found &= self.share(found) >= _VISIBLE
        if self.stated is not None and other.stated is not None:
            found |= np.isin(self.stated.numpy(), other.stated.numpy())
        return found

    def overlap_warning(self, other: "_Split", found: Array, effect: str) -> Note:
        """Warn of rows that another split has too. `effect` ends the sentence."""
        is_by_group = self.stated is not None and other.stated is not None
        text = (
            f"{found.sum():,} of {len(found):,} {SPLIT_NAMES[self.name]} rows are also "
            f"{SPLIT_NAMES[other.name]} rows{', or share a group with some' * is_by_group}, so "
        )
        return Note(text + effect, "warning", source=self.samples.features.source)

    def without(self, found: Array) -> "_Split":
        """Return the split without these rows."""
        kept = torch.from_numpy(np.flatnonzero(~found))
        stated = None if self.stated is None else self.stated[kept]
        return _Split(self.name, self.samples.subset(kept), self.originals[~found], stated)

    def grouped(self) -> Samples:
        """Return the samples with groups that join copies and the user's own groups."""
        keys = [self.originals] if self.share(self.duplicates) >= _VISIBLE else []
        keys += [] if self.stated is None else [self.stated.numpy()]
        return replace(self.samples, groups=number_joined_groups(keys))

    def notes(self) -> Iterator[Note]:
        """Say what the copies and groups within this split mean for the result."""
        source, share = self.samples.features.source, self.share(self.duplicates)
        count = (
            f"{self.duplicates.sum():,} of {len(self.duplicates):,} {SPLIT_NAMES[self.name]} rows"
        )
        if self.name == "val" and share >= _VISIBLE:
            yield Note(f"{count} are copies of others. Copies are kept in one fold.", source=source)
        if self.name == "train" and share >= _MANY_COPIES:
            text = (
                f"{count} are copies of others, as after oversampling. They count toward their "
                "classes' sizes, so rare classes may not look rare. Give each sample once."
            )
            yield Note(text, "warning", source=source)
        if self.name != "val" or self.stated is None:
            return
        n_groups = len(self.stated.unique())
        if n_groups < min(_FEW_GROUPS, len(self.stated)):
            text = (
                f"The validation rows are in only {n_groups} group{'s' * (n_groups > 1)}, too few "
                f"to hold some out, so the metrics on them are not reliable. Check {GROUPS}."
            )
            yield Note(text, "warning", source=source, option=GROUPS)


def _are_repeats_natural(
    index: RowIndex, labels: Array, spans: Mapping[str, slice], are_scores: bool
) -> bool:
    """Decide whether the equal rows in `index` are different samples, and not leaks."""
    originals, labels = index.originals, labels[: len(index)]
    if not index.has_repeats or not repeat_naturally(index, labels, are_scores=are_scores):
        return False
    if not {"train", "val"} <= {*spans}:
        return True
    # Even so, a new row equals a training row only as often as training rows equal each other.
    train, val = spans["train"], spans["val"]
    sizes = np.bincount(labels[train], minlength=labels.max() + 1)
    rates = np.bincount(labels[train], is_repeated(originals[train]), len(sizes))
    expected = (rates / sizes.clip(min=1))[labels[val]].mean()
    expected = max(expected, is_repeated(originals[val]).mean())
    is_in_train = originals[val] < train.stop
    # Training rows that repeat come in pairs at least, which doubles their rate's variance.
    variance = expected * (1 - expected) * (1 / len(is_in_train) + 2 / train.stop)
    return bool(is_in_train.mean() - expected < 0.03 + 3 * np.sqrt(variance))


def _describe_near_copies(
    index: RowIndex, labels: Array, spans: Mapping[str, slice], copies: Array
) -> Iterator[Note]:
    """Say if many rows of the first held-out split lie near a training row without being copies.

    A fine-tuned network's tight clusters look like that too. So it is a warning only if nearly all
    rows are near, if they are nearer to training rows than training rows are to each other, or if
    many lie on a line between two training rows.
    `copies` has each row's original, or -1 for a row to ignore.
    """
    split = next((split for split in spans if split != "train"), None)
    if split is None:
        return
    train = spans["train"]
    known = np.flatnonzero(copies[train] == np.arange(train.stop))
    new = spans[split].start + np.flatnonzero(copies[spans[split]] >= train.stop)
    if not len(new):
        return

    def measure(rows: Array, among: Array) -> Array:
        sketches = index.sketches
        shares = measure_near_copies(sketches[among], labels[among], sketches[rows], labels[rows])
        return np.array(shares)

    shares = measure(new, known)
    is_suspicious = shares >= _SUSPICIOUS_SHARES
    if not is_suspicious.any():
        return
    probes = known[::4]
    expected = measure(probes, np.setdiff1d(known, probes))
    mean = (shares + expected) / 2
    variance = mean * (1 - mean) * sum(1 / min(len(rows), ROWS_MEASURED) for rows in (new, probes))
    is_unusual = is_suspicious & (shares - expected > 3.5 * np.sqrt(variance))
    rows = f"About {shares[is_suspicious].max():.0%} of the {SPLIT_NAMES[split]} rows"
    advice = (
        "If they are the same samples or subjects, or were made by augmentation or SMOTE, the "
        "metrics on them are optimistic. Split the data first, and by subject, or name the "
        f"subjects with {GROUPS}."
    )
    sketches = index.sketches[known], labels[known], index.sketches[new], labels[new]
    if is_unusual.any() or shares.max() >= _NEARLY_ALL or share_interpolated(*sketches) >= 0.1:
        text = f"{rows} lie suspiciously near a training row. {advice}"
        yield Note(text, "warning", option=GROUPS)
    else:
        text = f"{rows} lie very near a training row, which tight clusters can explain. {advice}"
        yield Note(text, option=GROUPS)
