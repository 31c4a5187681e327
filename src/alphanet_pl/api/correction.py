"""`correct` and `load`. They use no Hydra and write no files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from alphanet_pl.adapters.objects.estimators import split_pipeline
from alphanet_pl.api.calling import (
    ByClass,
    DefaultMethod,
    Inputs,
    Labelled,
    Labels,
    Method,
    Request,
    TaskName,
    as_library,
    read_objects,
)
from alphanet_pl.api.result import Correction, build_correction, wrap_record
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.core.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.prediction import read_input_kind
from alphanet_pl.runs.record import RunRecord
from alphanet_pl.system.global_state import default_modes
from alphanet_pl.system.warning import warn_caller

_ALPHANET = DefaultMethod("alphanet")
_TRY_STACK = (
    'No method was named, so this is AlphaNet. method="stack" usually does better, above all on '
    "naturally long-tailed data, and `compare` runs every method."
)


def correct(
    head: Any,
    train: Labelled | None,
    val: Labelled | None = None,
    test: Labelled | None = None,
    *,
    method: Method = _ALPHANET,
    objective: Objective | None = None,
    budget: float | None = None,
    base_budget: float | None = None,
    class_prior: ByClass | None = None,
    class_weight: ByClass | None = None,
    min_recall: Mapping[Any, float] | None = None,
    new_classes: Literal["add"] | None = None,
    class_map: Mapping[Any, Any] | None = None,
    keep_classes: Labels | None = None,
    counts: Any = None,
    task: TaskName | None = None,
    classes: Labels | None = None,
    few: Labels | None = None,
    few_below: int = FEW_BELOW,
    many_above: int = MANY_ABOVE,
    val_from_test: float = 0.0,
    seed: int = 0,
    device: str = "auto",
    groups: Any = None,
    descriptions: Any = None,
    description_features: Any = None,
    **settings: Any,
) -> Correction:
    """Correct a linear head's rare classes. Nothing that is passed in is changed.

    Args:
        head: an `nn.Linear`, a `(weight, bias)` pair, a fitted scikit-learn linear classifier or a
            Pipeline that ends in one, or `None` to have a plain logistic head fitted first.
        train: `(features, labels)`, as arrays, tensors or tables. A Pipeline takes its own inputs.
            Pass `None` if you have only samples that the head has not seen, and give them as `val`.
        val: the same, for tuning and for the budgets.
        test: the same, for evaluation only.
        method: stack, alphanet, blend, refit, shift, logit_adjust, tau_norm, ncm, crt, lws, marc,
            gda or threshold; or your own, as a function or its dotted path. The default is
            alphanet, or stack for a multilabel problem and without training data.
        objective: the metric to tune for: balanced_accuracy, f1_macro or accuracy. For a multilabel
            problem, f1_macro or f1_micro.
        budget: the points of overall validation accuracy that may be lost.
        base_budget: the points of validation accuracy that the classes that are not rare may lose.
        class_prior: the classes' shares in production, by label or in the order of the head.
        class_weight: the cost of missing each class, by label or in the order of the head.
        min_recall: the least recall, from 0 to 1, that some classes must have, by label.
        new_classes: "add" gives the labels that the head lacks new rows, after the old ones.
        class_map: `{old: new}` merges or renames classes, and `{old: None}` retires one.
        keep_classes: the labels of the only classes to keep.
        counts: each class's number of training samples, by label or in the order of the head, if
            `train` is None or holds only some of them.
        task: "multiclass" or "multilabel". By default it is inferred from the labels.
        classes: the label of each row of the head. Needed unless labels are row numbers or the
            head has `classes_`.
        few: the labels of the rare classes, if `few_below` is not to decide.
        few_below: classes with fewer training samples are rare.
        many_above: classes with more training samples are reported as many.
        val_from_test: without `val`, the share of each class's test samples to use as such.
        seed: for the methods that draw samples.
        device: auto, cpu, cuda, cuda:N or mps.
        groups: an id for each validation row, such as its patient, so that rows with one id stay
            in one fold. With `{"train": ids, "val": ids}`, validation rows whose id the training
            data has are left out.
        descriptions: for a Pipeline that takes texts: "names" to run each class's name through it,
            or a dict from label to text. A label that the Pipeline lacks becomes a new class.
        description_features: the features of a text that describes each class, as an array
            in the head's order with a row of NaN for a class without one, or as a dict by label.
        **settings: the method's own, such as `k=5, rho=0.5`.

    Returns:
        The corrected head, with its metrics before and after.

    Raises:
        InputError: with what is wrong and how to fix it.

    Example:
        >>> import numpy as np
        >>> from alphanet_pl import correct
        >>> generator = np.random.default_rng(0)
        >>> def samples(counts):
        ...     labels = np.repeat([0, 1, 2], counts)
        ...     return generator.normal(3 * np.eye(3)[labels]), labels
        >>> train, val = samples([200, 50, 5]), samples([40, 10, 3])
        >>> head = (np.eye(3), np.array([3.0, 2.0, -3.0]))  # It hardly ever predicts class 2.
        >>> fixed = correct(head, train, val, method="stack")
        >>> fixed.predict([[0.0, 0.0, 3.0]])
        array([2])
    """
    with as_library():
        request = Request.from_arguments(locals())
        may_be_stack = request.is_default_method and (train is None or task == "multilabel")
        needs_dense = may_be_stack or request.method.traits.needs_dense_features
        bundle, inputs = read_objects(
            head,
            (train, val, test),
            classes,
            few,
            request.data,
            request.resources,
            counts=counts,
            project=needs_dense or bool(split_pipeline(head)[0]),
            groups=groups,
            descriptions=descriptions,
            description_features=description_features,
        )
        if request.is_default_method and (train is None or bundle.task is MULTILABEL):
            request = request.with_method("stack")
        elif request.is_default_method:
            bundle = bundle.with_notes(_TRY_STACK)
        return build_correction(request.outcome(bundle), request.method, request.choices, inputs)


def load(folder: str | os.PathLike[str]) -> Correction:
    """Load the correction that a finished run's folder holds.

    Args:
        folder: one that the command line or `Correction.save` wrote, with this or an earlier
            release.

    Returns:
        The run's head and metrics. It takes features, even if it was made from a Pipeline.

    Raises:
        InputError: if the folder holds no finished run.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> from alphanet_pl import correct, load
        >>> labels = np.repeat(["cat", "lynx"], [30, 3])
        >>> fixed = correct(None, (labels[:, None] == ["cat", "lynx"], labels), method="ncm")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fixed.save(folder)
        ...     load(folder).classes
        ['cat', 'lynx']
    """
    with default_modes():
        run = Run.open(Path(folder).expanduser())
        return wrap_record(RunRecord.read(run), Inputs(kind=read_input_kind(run, warn_caller)))
