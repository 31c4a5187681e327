"""`correct_scores`, for a model of which only the outputs are at hand."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch

from alphanet_pl.api.calling import Inputs, Labelled, Labels, Request, as_library, bundle_of
from alphanet_pl.api.result import Correction, build_correction
from alphanet_pl.bundle.bundle import Bundle
from alphanet_pl.bundle.samples import Features, Samples, Shard
from alphanet_pl.bundle.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.inputs.objects import features_from
from alphanet_pl.inputs.scores import KINDS, Kind, as_columns, as_logits, kind_of, labels_and_counts
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.system.errors import InputError, listed

_FROM_SCORES = sorted(name for name, kind in METHODS.items() if kind.traits.works_from_scores)


def correct_scores(
    val: Labelled,
    counts: Any,
    test: Labelled | None = None,
    *,
    kind: Kind | Literal["auto"] = "auto",
    method: str = "logit_adjust",
    objective: Objective | None = None,
    budget: float | None = None,
    base_budget: float | None = None,
    classes: Labels | None = None,
    few: Labels | None = None,
    few_below: int = FEW_BELOW,
    many_above: int = MANY_ABOVE,
    seed: int = 0,
    device: str = "auto",
    **settings: Any,
) -> Correction:
    """Correct any classifier from its scores. The result predicts from scores of the same kind.

    Its `bias` is what to add to each class's logit. The other arguments are those of `correct`.

    Args:
        val: `(scores, labels)` for samples that the model was not trained on. Scores have a column
            for each class, or one column for the second of two classes.
        counts: each class's number of training samples, in the columns' order or by label.
        test: the same as `val`, for measuring only.
        kind: logits, probabilities or log_probabilities. `auto` refuses to guess where in doubt.
        method: logit_adjust or shift.
        classes: the label of each column, unless labels are the columns' numbers or names.
    """
    with as_library():
        if method not in _FROM_SCORES:
            raise InputError(
                f"method={method} does not work from scores. Choose from: {listed(_FROM_SCORES)}. "
                "The other methods need a model's features: use correct or correct_model for "
                "them."
            )
        if kind not in ("auto", *KINDS):
            raise InputError(f"There is no kind={kind}. Choose from: auto, {listed(KINDS)}.")
        request = Request.parse(
            method,
            settings,
            device,
            objective=objective,
            budget=budget,
            base_budget=base_budget,
            seed=seed,
            few_below=few_below,
            many_above=many_above,
        )
        scores = _scores(val, "val", None)
        found, names = kind_of(scores) if kind == "auto" else kind, scores.shards[0].names
        width = scores.width
        weight = np.eye(width, dtype=np.float32)
        labels, amounts = labels_and_counts(counts, classes, val, max(width, 2))
        # Methods read the training counts from labels. These rows take no memory.
        train = np.broadcast_to(np.float32(0), (amounts.sum(), width)), np.repeat(labels, amounts)
        parts: list[Labelled | None] = [train, (_logits(scores, found), val[1]), None]
        if test is not None:
            parts[2] = (_logits(_scores(test, "test", names), found), test[1])
        stated = None if labels == list(range(len(labels))) else labels
        bundle = bundle_of(
            (weight, None), tuple(parts), stated, few, request.data, request.resources
        )
        bundle = replace(bundle, train=_placed(bundle), feature_names=names)
        if kind == "auto":
            bundle = bundle.with_notes(f"The scores were read as {found.replace('_', '-')}.")
        inputs = Inputs("scores", found)
        return build_correction(request.outcome(bundle), request.method, request.choices, inputs)


def _scores(pair: Any, part: str, names: Any) -> Features:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{part} is a {type(pair).__name__}. Give a (scores, labels) pair.")
    # A column of fractions is a class's scores even if the class is named like an id.
    types = pair[0].dtypes if hasattr(pair[0], "iloc") and pair[0].ndim == 2 else ()
    width = sum(each.kind == "f" for each in types) or None
    features = features_from(as_columns(pair[0]), names, width)
    return Features([replace(shard, source=part) for shard in features.shards])


def _logits(scores: Features, kind: str) -> Any:
    return as_logits(scores, kind).shards[0].array


def _placed(bundle: Bundle) -> Samples:
    """Reports show each class's neighbours: here by its mean validation probabilities."""
    if bundle.val is None:
        raise InputError("val has no labelled sample. Give labelled validation scores.")
    head, val, labels = bundle.head, bundle.val, bundle.train.labels
    seen = val.labels.bincount(minlength=head.classes)
    sums = torch.diag((seen == 0).float())
    for span, chunk in val.features.chunks(head.classes):
        sums.index_add_(0, val.labels[span], head.scores(chunk).softmax(dim=1))
    means = sums.div_(seen.clamp(min=1)[:, None]).numpy()
    return Samples(Features([Shard(means, "counts")], selection=labels), labels)
