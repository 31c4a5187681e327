"""`correct` and `load`. They use no Hydra and write no files."""

import os
from pathlib import Path
from typing import Any

from alphanet_pl.api.calling import Labelled, Labels, Method, Request, as_library, read_objects
from alphanet_pl.api.result import Correction, correction_of, other_files_in
from alphanet_pl.bundle.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.formats.containers import open_container
from alphanet_pl.heads.estimators import split_pipeline
from alphanet_pl.runs.folder import NETWORK, Run
from alphanet_pl.runs.new_samples import input_kind
from alphanet_pl.system.buffers import as_single
from alphanet_pl.system.global_state import default_modes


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
        budget: the points of overall validation accuracy that may be spent on rare classes.
        base_budget: the points of validation accuracy that base classes may lose.
        classes: the label of each row of the head. Needed unless labels are row numbers or the
            head has `classes_`.
        few: the labels of the rare classes, if `few_below` is not to decide.
        few_below: classes with fewer training samples are rare.
        many_above: classes with more training samples are reported as many.
        val_from_test: without `val`, the share of each class's test samples to use as such.
        seed: for the methods that draw samples.
        device: auto, cpu, cuda, cuda:N or mps.
        **settings: the method's own, such as `k=5, rho=0.5`.

    Raises:
        InputError: with what is wrong and how to mend it.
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
            head, (train, val, test), classes, few, request.data, request.resources, project=project
        )
        return correction_of(request.outcome(bundle), request.method, request.choices, inputs)


def load(folder: str | os.PathLike[str]) -> Correction:
    """The correction that a finished run's folder holds."""
    with default_modes():
        run = Run.open(Path(folder).expanduser())
        head, path = run.head(), run.folder / NETWORK
        arrays = open_container(path).arrays if path.exists() else {}
        return Correction(
            head.weight,
            head.bias,
            list(run.manifest.classes.labels),
            run.metrics,
            {name: as_single(array) for name, array in arrays.items()} or None,
            _feature_names=run.manifest.feature_names,
            _input_kind=input_kind(run),
            _files=other_files_in(run.folder),
        )
