"""Building a checked bundle from what an adapter has read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from alphanet_pl.adapters.changed_head import build_changed_head, with_placeholders
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.feature_names import in_numeric_order, in_order, places_of
from alphanet_pl.adapters.given import CLASSES, Given, StatedGroups
from alphanet_pl.adapters.imbalance import IMBALANCE, draw_long_tail
from alphanet_pl.adapters.labels.ambiguity import choose_reading
from alphanet_pl.adapters.labels.class_order import ClassOrder, resolve_class_order
from alphanet_pl.adapters.labels.class_plan import RETIRED, ClassPlan
from alphanet_pl.adapters.labels.descriptions import read_description_features
from alphanet_pl.adapters.labels.groups import read_stated_groups
from alphanet_pl.adapters.labels.matching import (
    LabelMatch,
    check_against_fitted_head,
    match_to_classes,
)
from alphanet_pl.adapters.labels.reading import LabelledShard, labels_of, read_label_list
from alphanet_pl.checks.head_fit import balanced_accuracy
from alphanet_pl.checks.head_warnings import check_head
from alphanet_pl.checks.leaks import remove_leaks
from alphanet_pl.core.bundle import Bundle, check_width
from alphanet_pl.core.class_changes import ClassChanges
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes, Label
from alphanet_pl.core.head import Head
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.prior import estimate_counts
from alphanet_pl.core.samples import Features, Samples
from alphanet_pl.core.task import MULTILABEL, Task
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Note, explained_by
from alphanet_pl.system.limits import MAX_CLASSES, check_limit

# Fits a plain head on training samples, given the number of classes.
FitHead = Callable[[Samples, int], Head]


def assemble(given: Given, settings: DataSettings, fit_head: FitHead) -> Bundle:
    """Match each split's columns and labels to the head, check them, and return the bundle."""
    shards = _all_shards(given)
    with explained_by(given.guesses), explained_by([*_guesses_by_source(shards)]):
        given = _with_counts(given, settings)
        bundle = _build_bundle(given, settings, fit_head)
        if not bundle.train and bundle.val is None:
            # Which test rows will move to validation is known only now. The rest must not count.
            grouped = remove_leaks(bundle, are_scores=given.are_scores)
            moved = grouped.with_val_from_test(settings.val_from_test).val
            bundle = _build_bundle(given, settings, fit_head, moved)
    bundle = remove_leaks(bundle, are_scores=given.are_scores)
    has_all_rows = bundle.true_counts is None and settings.imbalance is None
    is_given = given.head is not None and not given.are_scores
    bundle = check_head(bundle, is_given=is_given, has_all_rows=has_all_rows)
    reading_notes = dict.fromkeys(note for each in shards for note in each.notes)
    return replace(bundle, notes=[*reading_notes, *bundle.notes]).with_notes(
        *bundle.training_notes(),
        *bundle.validation_notes(),
        *(given.head.notes if given.head else ()),
        *given.notes,
    )


def _build_bundle(
    given: Given, settings: DataSettings, fit_head: FitHead, val_from_test: Samples | None = None
) -> Bundle:
    """Build the bundle. `val_from_test` has the test rows that will become its validation data."""
    has_val = "val" in given.parts or ("test" in given.parts and settings.val_from_test > 0)
    if "train" not in given.parts and (given.head is None or not has_val):
        raise InputError(
            "Without training data, a correction needs both a head and validation data. Give "
            "those, or give training data."
        )
    with explained_by(given.head.guesses if given.head else ()):
        order = _resolve_order(given, settings)
        match, feature_names = _match(given, order, settings)
    plan, classes, notes = match.plan, match.classes, list(match.notes)
    samples = {name: split.matched_samples() for name, split in match.splits.items()}
    for each in samples.values():
        each.features.require_finite()
    if settings.imbalance is not None:
        _require_whole_training_split(given, order.task)
        samples["train"], drawn = draw_long_tail(
            samples["train"], len(classes), settings.imbalance, has_head=given.head is not None
        )
        notes += drawn
    # Merged rows and estimated counts are learnt from these.
    known = samples.get("train") or val_from_test or _held_out_samples(samples, settings)
    train = samples.get("train") or _empty_training_split(known)
    present = train.class_counts(len(classes))
    groups, group_notes = read_stated_groups(given.groups, given.parts, samples)
    changes = None
    if given.head is None:
        head = _fit_head(train, classes, fit_head)
        notes += check_against_fitted_head(match, order, head, int(present.nonzero().max()) + 1)
    elif plan.is_changed:
        changes = ClassChanges(given.head.head, plan.old, plan.target, len(classes))
        head = build_changed_head(changes, known)
    else:
        head = given.head.head
    counts = _true_counts(given, match, known, head)
    class_groups, class_notes = _group_classes(given, plan, counts, settings)
    return Bundle(
        train,
        samples.get("val"),
        samples.get("test"),
        head,
        classes,
        class_groups,
        notes=[*notes, *group_notes, *class_notes],
        feature_names=feature_names,
        descriptions=_read_descriptions(given, plan, head.width),
        true_counts=None if torch.equal(counts, present) else counts,
        stated_groups=groups,
        is_per_position=given.is_per_position,
        changes=changes,
        few_is_stated=given.few is not None,
        unknown_test=_unknown_test_samples(match),
        unknown_labels=_unknown_test_labels(match),
        counts_are_estimated=not len(train) and given.counts is None,
    )


def _with_counts(given: Given, settings: DataSettings) -> Given:
    """Let the setting `counts` overrule any counts that came with the data."""
    if settings.counts is None:
        return given
    by_label = {each[0]: each[1] for each in settings.counts if isinstance(each, tuple)}
    return replace(given, counts=by_label or np.array(settings.counts))


def _all_shards(given: Given) -> list[LabelledShard]:
    """List every shard, those of the training data first."""
    splits = sorted(given.parts, key=lambda split: split != "train")
    return [each for split in splits for each in given.parts[split]]


def _guesses_by_source(shards: Sequence[LabelledShard]) -> Iterator[Note]:
    for each in shards:
        for source in (each.shard.source, each.labels.source):
            yield from (Note(text, "guess", source=source) for text in each.guesses)


def _resolve_order(given: Given, settings: DataSettings) -> ClassOrder:
    expects_new_names = settings.new_classes is not None or settings.class_map is not None
    order = resolve_class_order(
        labels_of(given.parts),
        given.head,
        given.classes,
        given.names,
        task=settings.task,
        expects_new_names=expects_new_names,
    )
    check_limit(_all_shards(given)[0].labels.source, "classes", len(order.classes), MAX_CLASSES)
    if given.head is not None and order.by_number is not None:
        features = _align_columns(given, given.feature_names or given.head.feature_names)
        order = choose_reading(order, given.head.head, features)
    return replace(order, labels_are_rows=given.labels_are_rows)


def _match(
    given: Given, order: ClassOrder, settings: DataSettings
) -> tuple[LabelMatch, Sequence[str] | None]:
    """Match the columns and the labels to the head. Also return the names of the head's columns."""
    counted = _rows_with_counts(given, order.classes)

    def match_with(names: Sequence[str] | None) -> LabelMatch:
        features = _align_columns(given, names)
        return match_to_classes(
            order, given.head, features, settings, counted=counted, unchecked=given.split_off
        )

    names = given.feature_names or (given.head.feature_names if given.head else None)
    match = match_with(names)
    if given.head and not names and (names := _find_numeric_order(match, given.head.head)):
        note = (
            f"The columns were put in the order of their numbers, {names[0]!r} to {names[-1]!r}, "
            "because the head fits the training data better that way."
        )
        match = match_with(names)
        match = replace(match, notes=[*match.notes, note])
    return match, names or _all_shards(given)[0].shard.names


def _rows_with_counts(given: Given, classes: Classes) -> list[int]:
    """List the rows of the head that have training samples according to the stated counts."""
    if given.counts is None:
        return []
    if not isinstance(given.counts, Mapping):
        return np.flatnonzero(given.counts).tolist()
    rows = (classes.row_of(label) for label, count in given.counts.items() if count)
    return [row for row in rows if row is not None]


def _align_columns(given: Given, names: Sequence[str] | None) -> dict[str, Features]:
    """Return each split's features, with named columns in this order or the training data's."""
    names = names or next((s.shard.names for s in _all_shards(given) if s.shard.names), None)
    features = {
        split: Features([in_order(each.shard, names) for each in shards])
        for split, shards in given.parts.items()
    }
    for each in features.values():
        if given.head is None:
            check_width(each, features["train"], features["train"].source)
        else:
            check_width(each, given.head.head, given.head.source)
    return features


def _find_numeric_order(match: LabelMatch, head: Head) -> list[str] | None:
    """Sort columns such as f0, f1, f10, f2 by their numbers, if the head fits better that way."""
    split = match.splits.get("train")
    if split is None or split.features is None:
        return None
    names = split.features.shards[0].names or []
    ordered = in_numeric_order(names)
    if not ordered or ordered == list(names):
        return None
    # The head still has its old rows, so each label is scored as one of its class's old members.
    members = {new: old for old, new in enumerate(match.plan.target.tolist())}
    train = split.samples({k: members[row] for k, row in split.rows.items() if row in members})
    reordered = Head(head.weight[:, places_of(names, ordered)], head.bias)
    is_better = balanced_accuracy(reordered, train) > balanced_accuracy(head, train) + 0.05
    return ordered if is_better else None


def _require_whole_training_split(given: Given, task: Task) -> None:
    has_one_label = task is not MULTILABEL and not given.is_per_position
    if "train" not in given.parts or given.counts is not None or not has_one_label:
        raise InputError(
            f"{IMBALANCE} draws from the training rows, so it needs all of them, with one label "
            "for each input. Leave it out.",
            option=IMBALANCE,
        )


def _held_out_samples(samples: Mapping[str, Samples], settings: DataSettings) -> Samples:
    """Return the validation samples, or else the test samples that some will be taken from."""
    if "val" in samples:
        return samples["val"]
    if "test" in samples and settings.val_from_test:
        return samples["test"]
    raise InputError("val has no labelled sample. Give labelled validation data.")


def _empty_training_split(val: Samples) -> Samples:
    empty = Samples.empty(val.features.width, "train")
    return replace(empty, label_sets=val.subset(empty.labels).label_sets)


def _unknown_test_samples(match: LabelMatch) -> Samples | None:
    """Return the test samples whose label the head lacks, numbered after the head's classes."""
    test = match.splits.get("test")
    if test is None or not test.unknown or test.is_multilabel:
        return None
    return test.samples({label: row for row, label in enumerate(test.unknown, len(match.classes))})


def _unknown_test_labels(match: LabelMatch) -> LabelSets | None:
    """Return each multilabel test sample's labels that the head lacks, numbered from 0."""
    test = match.splits.get("test")
    if test is None or not test.unknown or not test.is_multilabel:
        return None
    indices = {label: index for index, label in enumerate(test.unknown)}
    return test.label_sets(indices, len(indices))


def _true_counts(given: Given, match: LabelMatch, samples: Samples, head: Head) -> Tensor:
    """Return each class's number of training samples: as stated, as counted, or as estimated.

    `samples` are the training samples or, without any, the validation samples.
    """
    plan = match.plan
    stated = None if given.counts is None else _counts_by_class(given.counts, plan)
    if "train" not in match.splits:
        return _estimate_counts(head, samples, plan) if stated is None else stated
    present = samples.class_counts(len(plan.new))
    weights = [each.weights for each in given.parts["train"] if each.weights is not None]
    if stated is None and weights:
        by_label = np.concatenate(weights)[match.splits["train"].owners]
        totals = np.bincount(match.rows["train"] + 1, by_label, len(present) + 1)
        return torch.from_numpy(totals[1:]).round().long()
    if stated is None:
        return present
    if (is_too_low := (stated < present) & ~plan.is_added).any():
        raise InputError(
            f"The counts of {plan.new.shown(is_too_low)} are lower than their numbers of training "
            f"rows in {samples.features.source}. Give the true counts."
        )
    return stated.maximum(present)


def _estimate_counts(head: Head, val: Samples, plan: ClassPlan) -> Tensor:
    """Estimate counts from the head's own prior. An added class has had no training samples."""
    known = val.subset((~val.has_any(plan.is_added)).nonzero()[:, 0])
    return estimate_counts(head, known or val).masked_fill(plan.is_added, 0)


def _counts_by_class(counts: Array | Mapping[Label, int], plan: ClassPlan) -> Tensor:
    """Put stated counts, which are by label or in the present head's order, in the new order."""
    if not isinstance(counts, Mapping):
        if len(counts) != len(plan.old):
            raise InputError(
                f"counts has {len(counts):,} numbers, but the head has {len(plan.old):,} classes. "
                "Give one count a class, as from np.bincount(train_labels), or a dict by label."
            )
        found = plan.carry_counts(torch.as_tensor(counts).long())
    else:
        found = torch.zeros(len(plan.new), dtype=torch.int64)
        for label, count in counts.items():
            if (row := plan.row_of(label)) is None:
                raise InputError(
                    f"counts: the label {label!r} is out of range: {plan.old.extent}. Correct the "
                    f"label, or list the label of each row of the head, in order, with {CLASSES}."
                )
            found[row] += count * (row != RETIRED)
    if not found.any():
        raise InputError("counts is 0 for every class that is kept. Give the true counts.")
    return found


def _read_descriptions(given: Given, plan: ClassPlan, n_features: int) -> Samples | None:
    """Read the classes' description features, which may be given for the old or the new classes."""
    values, source = given.description_features, given.description_source
    if values is None:
        return None
    if plan.is_changed and not isinstance(values, Mapping) and len(values) == len(plan.old):
        old = read_description_features(values, plan.old, n_features, source)
        vectors = old.features.rows(torch.arange(len(old))) if old else ()
        labels = [plan.old.labels[row] for row in old.labels.tolist()] if old else []
        values = dict(zip(labels, vectors, strict=True))
    if plan.is_changed and isinstance(values, Mapping):
        rows = {key: plan.row_of(read_label_list([key], source)[0]) for key in values}
        values = {
            key if row is None else plan.new.labels[row]: values[key]
            for key, row in rows.items()
            if row != RETIRED
        }
    return read_description_features(values, plan.new, n_features, source)


def _group_classes(
    given: Given, plan: ClassPlan, counts: Int[Tensor, " classes"], settings: DataSettings
) -> tuple[ClassGroups, list[str]]:
    """Divide the classes into few, medium and many, as the user states or else by their counts."""
    by_count, stated = ClassGroups.from_counts(counts, settings), None
    # The groups that a bundle folder stores describe its counts before any rows were removed.
    is_current = settings.imbalance is None or settings.splits is not None
    if given.few is not None:
        stated = by_count.with_few(_find_rare_rows(read_label_list(given.few, "few"), plan))
    elif given.splits and is_current:
        stated = _read_class_groups(given.splits, plan, by_count)
    if stated is None:
        return ClassGroups.chosen(counts, settings)
    is_rare = stated.masks["few"] | (counts == 0)
    return stated.with_few({*is_rare.nonzero()[:, 0].tolist()}), []


def _find_rare_rows(labels: Sequence[Label], plan: ClassPlan) -> set[int]:
    """Find the rows of the classes that `few=` lists by their labels after any class changes."""
    for label in labels:
        if plan.new.row_of(label) is None and (row := plan.row_of(label)) is not None:
            if row == RETIRED:
                raise InputError(f"few has {label!r}, which is retired. Remove it from the list.")
            raise InputError(
                f"few has {label!r}, which is now {plan.new.labels[row]!r}. Give its new label."
            )
    return {*plan.new.encode(np.array(labels), "few", CLASSES).tolist()}


def _read_class_groups(
    read: StatedGroups, plan: ClassPlan, by_count: ClassGroups
) -> ClassGroups | None:
    """Read the groups that files state for the old classes. Added and merged ones go by count."""
    target = plan.target.tolist()
    old = read(plan.old, ClassGroups([by_count.groups[row] for row in target]))
    if not old:
        return None
    groups = list(by_count.groups)
    for row, group in zip(target, old.groups, strict=True):
        if row != RETIRED and plan.n_members[row] == 1:
            groups[row] = group
    has_rare_and_base = "few" in groups and len({*groups}) > 1
    return ClassGroups(groups) if has_rare_and_base or not plan.is_changed else None


def _fit_head(train: Samples, classes: Classes, fit_head: FitHead) -> Head:
    """Fit a new head, in which a class without samples is never predicted."""
    present = train.class_counts(len(classes)) > 0
    if present.sum() < 2:
        raise InputError(
            f"{train.features.source} has labelled samples of only {classes.shown(present)}. "
            "A head needs two classes or more.",
            train.features.source,
        )
    if present.all():
        return fit_head(train, len(classes))
    indices = present.cumsum(0) - 1
    n_present = int(present.sum())
    if (sets := train.label_sets) is None:
        renumbered = Samples(train.features, indices[train.labels])
    else:
        sets = LabelSets(sets.rows, indices[sets.labels], len(sets), n_present)
        renumbered = Samples.multilabel(train.features, sets)
    fitted = fit_head(renumbered, n_present)
    return with_placeholders(fitted, present.nonzero()[:, 0], len(classes), train.task)
