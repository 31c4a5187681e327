"""What a run records for decisions: who lost, how the user's preferences fared, and its scores."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.core.bundle import SPLIT_NAMES
from alphanet_pl.core.class_groups import REPORTED_GROUPS
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.decisions.evidence import Evidence
from alphanet_pl.decisions.preferences import Preferences
from alphanet_pl.decisions.rules import lower_bound
from alphanet_pl.evaluation.accuracy import ByGroup
from alphanet_pl.evaluation.intervals import LEVEL
from alphanet_pl.runs.outcome import Outcome
from alphanet_pl.runs.preferences import calibrate, read_preferences, recall_by_class
from alphanet_pl.system.errors import InputError, Option

# Unless asked, a command-line job keeps its scores if that takes no more multiplications than
# this, about a quarter of a second. Summarising a score costs as much as this many more features.
_CHEAP, _COST_OF_A_SCORE = 2**33, 400
# A class is named as a loser if it lost this many samples, and this many points of recall.
_MIN_SAMPLES_LOST, _MIN_POINTS_LOST = 2, 5.0
# Classes are ranked as if each had this many more samples that did not change, so that one with
# two samples does not come first by chance.
_PRIOR_SAMPLES = 5
_N_LOSERS = 3


def decision_details(outcome: Outcome, keep_scores: bool | None = None) -> dict[str, Tensor]:
    """Summarise the scores that `held_out_proba` and rules need, as entries of a run's details.

    Unless `keep_scores` or the user's setting of that name says otherwise, they are kept only if
    that is cheap beside the method's own work.
    """
    bundle, stated = outcome.bundle, outcome.choices.keep_scores
    keep_scores = keep_scores if stated is None else stated
    if bundle.val is None or bundle.head_saw_val:
        return {}
    if keep_scores is None:
        n_scores = (len(bundle.val) + len(bundle.test or ())) * bundle.head.classes
        is_cheap = n_scores * (bundle.head.width + _COST_OF_A_SCORE) <= _CHEAP
        keep_scores = (is_cheap or outcome.fit.held_out is not None) and not outcome.needs_refits
    if not keep_scores:
        return {}
    heads, device = outcome.out_of_fold, outcome.problem.resources.device
    assert heads is not None
    with outcome.problem.threads():
        evidence = Evidence.collect(bundle, outcome.fit.head, heads, calibrate(outcome), device)
    return evidence.as_details()


def require_evidence(details: Mapping[str, Any], metrics: Any) -> Evidence:
    """Return the scores that a run kept, or say why it has none and how to get them."""
    if evidence := Evidence.from_details(details):
        return evidence
    metrics = metrics if isinstance(metrics, Mapping) else {}
    if metrics.get("val_seen"):
        why = (
            "the head had already been fitted on its validation samples. Correct it again with "
            "samples that it has not seen."
        )
    elif "support" in metrics and metrics["support"]["val"] is None:
        why = "it was made without validation data. Make it again with some."
    else:
        why = (
            "they were not kept. Earlier releases kept none, and sweeps, large jobs and slow "
            f"methods keep them only on request. Make it again with {Option('keep_scores', True)}."
        )
    raise InputError(f"This correction has no out-of-fold validation scores, because {why}")


def with_decision_metrics(metrics: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
    """Add the classes that lost most, and the results under the user's preferences."""
    preferences = read_preferences(outcome.bundle, outcome.choices)
    added: dict[str, Any] = {"notes": [*metrics["notes"], *_note_unused_few(outcome)]}
    if outcome.shown and outcome.bundle.task is not MULTILABEL:
        added["largest_losses"] = _largest_losses(outcome)
    if outcome.shown and outcome.problem.is_new.any():
        added["added_classes"] = _added_classes(outcome)
    if preferences.prior is not None:
        added["under_prior"] = _weighted_metrics(outcome, preferences.prior)
    if preferences.weight is not None:
        added["weighted"] = _weighted_metrics(outcome, preferences.prior, preferences.weight)
    if preferences.min_recall:
        added["min_recall"] = list(_recalls(outcome, preferences))
    if outcome.offsets is not None:
        added["warnings"] = [*metrics["warnings"], *_warn_of_misses(added)]
    return metrics | added


def _note_unused_few(outcome: Outcome) -> Iterator[str]:
    """Say so if the user named the rare classes to a method that does not read them."""
    method = outcome.method
    is_read = method is None or method.depends_on_rare_classes() or outcome.problem.budgets
    if method is not None and outcome.bundle.few_is_stated and not is_read:
        yield (
            f"few= only sets which classes are reported as rare, "
            f"because {method.name} treats all classes alike. To favour some classes, use "
            "class_weight or min_recall."
        )


def _largest_losses(outcome: Outcome) -> list[dict[str, Any]]:
    """List the classes whose recall fell most, with the class that took most of their samples."""
    split, classes = [*outcome.shown][-1], outcome.bundle.classes
    labels = outcome.bundle.parts[split].labels
    before, after = (each.predictions for each in outcome.shown[split].values())
    seen, right_before, right_after = (
        each.bincount(minlength=len(classes))
        for each in (labels, labels[before == labels], labels[after == labels])
    )
    lost = right_before - right_after
    is_notable = (lost >= _MIN_SAMPLES_LOST) & (100 * lost >= _MIN_POINTS_LOST * seen)
    ranked = (lost / (seen + _PRIOR_SAMPLES)).argsort(descending=True, stable=True)
    losses = []
    for row in ranked[is_notable[ranked]][:_N_LOSERS].tolist():
        taker = int(after[(labels == row) & (before == row) & (after != row)].bincount().argmax())
        losses.append(
            {
                "label": classes.labels[row],
                "name": classes.names[row],
                "samples": int(seen[row]),
                "baseline": 100 * int(right_before[row]) / int(seen[row]),
                "result": 100 * int(right_after[row]) / int(seen[row]),
                "confused_with": {"label": classes.labels[taker], "name": classes.names[taker]},
            }
        )
    return losses


def _added_classes(outcome: Outcome) -> dict[str, Any]:
    """Measure the mean recall of the classes that were added, and of the others, on one split."""
    sides, is_new = [*outcome.shown.values()][-1], outcome.problem.is_new

    def mean(side: str, mask: Tensor) -> float | None:
        value = recall_by_class(sides[side])[mask].nanmean()
        return None if value.isnan() else float(value)

    others = {side: mean(side, ~is_new) for side in sides}
    return {"count": int(is_new.sum()), "recall": mean("result", is_new), "others": others}


def _weighted_metrics(
    outcome: Outcome, prior: Tensor | None, costs: Tensor | None = None
) -> dict[str, Any]:
    """Compute accuracy, and without costs also macro-F1 and precision, from reweighted samples.

    The samples of a class together weigh its prior times its cost. Without a prior, that is its
    share of the split if the objective is accuracy, and otherwise the same for all classes.
    Classes that a split lacks are left out.
    """
    masks, found = outcome.bundle.splits.masks, dict[str, Any]()

    def means(values: Tensor, weights: Tensor) -> ByGroup:
        sums = {
            g: (values * weights)[masks[g]].sum() / weights[masks[g]].sum() for g in REPORTED_GROUPS
        }
        return {group: None if each.isnan() else 100 * float(each) for group, each in sums.items()}

    for split, sides in outcome.shown.items():
        labels = outcome.bundle.parts[split].labels
        seen = labels.bincount(minlength=len(masks["few"])).double()
        mass = prior if prior is not None else seen if outcome.objective == "accuracy" else 1.0
        mass = (seen > 0) * mass * (torch.ones_like(seen) if costs is None else costs)
        weights, present, found[split] = (mass / seen)[labels], (mass > 0).double(), {}
        for side, evaluation in sides.items():
            predictions = evaluation.predictions
            right = labels.bincount(weights * (predictions == labels), len(seen))
            predicted = predictions.bincount(weights, len(seen))
            found[split][side] = {"top1": means((right / mass).nan_to_num(), mass)}
            if costs is None:
                found[split][side] |= {
                    "f1_macro": means((2 * right / (mass + predicted)).nan_to_num(), present),
                    "precision_macro": means((right / predicted).nan_to_num(), present),
                }
    return found


def _recalls(outcome: Outcome, preferences: Preferences) -> Iterator[dict[str, Any]]:
    """Yield each named class's recall on each split, with its Clopper–Pearson interval."""
    bundle, level = outcome.bundle, (1 + LEVEL) / 2
    counts = {
        split: bundle.parts[split].class_counts(len(bundle.classes)) for split in outcome.shown
    }
    for row, target in preferences.min_recall.items():
        entry: dict[str, Any] = {
            "label": bundle.classes.labels[row],
            "name": bundle.classes.names[row],
            "target": 100 * target,
        }
        for split, sides in outcome.shown.items():
            if n_samples := int(counts[split][row]):
                recall = float(recall_by_class(sides["result"])[row])
                n_right = round(recall * n_samples / 100)
                low, missed = lower_bound(
                    np.array([n_right, n_samples - n_right]), n_samples, level
                )
                interval = [100 * float(low), 100 * (1 - float(missed))]
                entry[split] = {"recall": recall, "samples": n_samples, "interval": interval}
        yield entry


def _warn_of_misses(added: dict[str, Any]) -> Iterator[str]:
    """Warn if the results contradict what the user asked for."""
    key, name = (
        ("weighted", "class_weight") if "weighted" in added else ("under_prior", "class_prior")
    )
    if by_split := added.get(key):
        split = [*by_split][-1]
        before, after = (each["top1"]["overall"] or 0.0 for each in by_split[split].values())
        if before - after >= 0.05:
            yield (
                f"Accuracy under {name} fell by {before - after:.1f} points on "
                f"{SPLIT_NAMES[split]} data. Another method may do better."
            )
    for entry in added.get("min_recall", ()):
        if "test" in entry and entry["test"]["interval"][1] < entry["target"]:
            yield (
                f"The recall of class {entry['name']} is {entry['test']['recall']:.1f}% on test "
                f"data, clearly under its minimum of {entry['target']:.10g}%. That was met on "
                f"{entry['val']['samples']:,} validation samples. Add more, or ask for a margin."
            )
