"""Runs made in Python whose head takes something other than the user's samples as they are."""

import logging

from alphanet_pl.bundle.samples import Features
from alphanet_pl.files.pipelines import PIPELINE
from alphanet_pl.files.scores import KINDS, as_logits
from alphanet_pl.runs.folder import METRICS, Run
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
