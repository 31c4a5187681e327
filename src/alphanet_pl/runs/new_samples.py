"""New samples in a file, checked against the run that is to score them."""

import logging
from pathlib import Path

from alphanet_pl.bundle.bundle import check_width
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features
from alphanet_pl.files.feature_files import read_unlabelled, shard_of
from alphanet_pl.files.feature_names import in_order
from alphanet_pl.files.guesses import naming
from alphanet_pl.files.tables.selection import Wanted
from alphanet_pl.runs.folder import CLASSIFIER, Run
from alphanet_pl.runs.run_inputs import run_inputs

log = logging.getLogger(__name__)


def new_samples(run: Run, head: Head, path: Path, key: str | None) -> Features:
    names = run.manifest.feature_names
    entry = read_unlabelled(path, Wanted(key, names, head.width, "--features-key"))
    with naming(entry.guesses):
        features = run_inputs(run, Features([in_order(shard_of(entry), names)]))
        check_width(features, head, str(run.folder / CLASSIFIER))
        features.require_finite()
    for note in entry.notes:
        log.warning(note)
    return features
