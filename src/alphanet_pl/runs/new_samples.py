"""New samples in a file, checked against the run that is to score them."""

import logging
from pathlib import Path

from alphanet_pl.bundle.bundle import check_width
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features
from alphanet_pl.heads.estimators import PIPELINE
from alphanet_pl.inputs.feature_files import read_unlabelled, shard_of
from alphanet_pl.inputs.feature_names import in_order
from alphanet_pl.inputs.labels import naming
from alphanet_pl.inputs.scores import KINDS, as_logits
from alphanet_pl.inputs.tables.columns import FeatureSpec
from alphanet_pl.runs.folder import CLASSIFIER, METRICS, Run
from alphanet_pl.system.errors import InputError

log = logging.getLogger(__name__)


def input_kind(run: Run) -> str | None:
    """None for features. Warns where the run lacks the steps that came before its head."""
    kind = run.metrics.get("inputs")
    if kind not in (None, PIPELINE, *KINDS):
        raise InputError(
            f"{run.folder / METRICS} has inputs={kind!r}, from a later alphanet_pl. Upgrade it."
        )
    if kind == PIPELINE:
        log.warning(
            f"{run.folder} holds a Pipeline's last step alone. Give it features that went through "
            "the earlier steps, as from pipeline[:-1].transform(samples)."
        )
    return kind


def run_inputs(run: Run, features: Features) -> Features:
    """What the run's head takes, from what the user gave."""
    kind = input_kind(run)
    return as_logits(features, kind) if kind in KINDS else features


def new_samples(run: Run, head: Head, path: Path, key: str | None) -> Features:
    names = run.manifest.feature_names
    entry = read_unlabelled(path, FeatureSpec(key, names, head.width, "--features-key"))
    with naming(entry.guesses):
        features = run_inputs(run, Features([in_order(shard_of(entry), names)]))
        check_width(features, head, str(run.folder / CLASSIFIER))
        features.require_finite()
    for note in entry.notes:
        log.warning(note)
    return features
