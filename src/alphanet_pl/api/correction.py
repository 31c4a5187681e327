"""`correct` and `load`. They use no Hydra and write no files."""

import os
from pathlib import Path
from typing import Any

from alphanet_pl.adapters.objects.estimators import split_pipeline
from alphanet_pl.api.calling import (
    Inputs,
    Labelled,
    Labels,
    Method,
    Request,
    as_library,
    read_objects,
)
from alphanet_pl.api.result import Correction, build_correction, wrap_record
from alphanet_pl.core.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.prediction import read_input_kind
from alphanet_pl.runs.record import RunRecord
from alphanet_pl.system.global_state import default_modes
from alphanet_pl.system.warning import warn_caller


def correct(
    head: Any,
    train: Labelled,
    val: Labelled | None = None,
    test: Labelled | None = None,
    *,
    method: Method = "alphanet",
    objective: Objective | None = None,
    budget: float | None = None,
    base_budget: float | None = None,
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
        val: the same, for tuning and for the budgets.
        test: the same, for measuring only.
        method: stack, alphanet, blend, refit, shift, logit_adjust, tau_norm, ncm, crt or lws;
            or your own, as a function or its dotted path.
        objective: what tuning aims for: balanced_accuracy, f1_macro or accuracy.
        budget: the points of overall validation accuracy that may be lost.
        base_budget: the points of validation accuracy that the classes that are not rare may lose.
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
        description_features: the features of a text that describes each class, as classes × width
            in the head's order with a row of NaN for a class without one, or as a dict by label.
        **settings: the method's own, such as `k=5, rho=0.5`.

    Returns:
        The corrected head, with its figures before and after.

    Raises:
        InputError: with what is wrong and how to mend it.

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
            val_from_test=val_from_test,
        )
        project = request.method.traits.needs_dense_features or bool(split_pipeline(head)[0])
        bundle, inputs = read_objects(
            head,
            (train, val, test),
            classes,
            few,
            request.data,
            request.resources,
            project=project,
            groups=groups,
            descriptions=descriptions,
            description_features=description_features,
        )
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
