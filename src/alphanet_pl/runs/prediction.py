"""A run's most probable classes for new features."""

from collections.abc import Iterator

from alphanet_pl.bundle.bundle import check_width
from alphanet_pl.bundle.samples import Features
from alphanet_pl.runs.folder import CLASSIFIER, Run
from alphanet_pl.system.csv_text import csv_text


def prediction_csv(run: Run, features: Features, top: int) -> Iterator[str]:
    """The CSV in pieces. Probabilities are the softmax of the scores, and are not calibrated."""
    head, classes = run.head(), run.manifest.classes
    check_width(features, head, str(run.folder / CLASSIFIER))
    features.require_finite()
    yield csv_text([("row", "rank", "label", "name", "probability")])
    for span, chunk in features.chunks(head.classes):
        scores = head.scores(chunk)
        best = scores.topk(min(top, head.classes)).indices
        chances = scores.double().softmax(dim=1).gather(1, best).round(decimals=6)
        yield csv_text(
            (row, rank, classes.labels[index], classes.names[index], chance)
            for row, (indices, row_chances) in enumerate(
                zip(best.tolist(), chances.tolist(), strict=True), span.start
            )
            for rank, (index, chance) in enumerate(zip(indices, row_chances, strict=True), 1)
        )
