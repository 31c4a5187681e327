"""A run's most probable classes for new features. Light to import, for the command's help."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from alphanet_pl.system.writing import csv_text

if TYPE_CHECKING:
    from alphanet_pl.bundle.classes import Classes
    from alphanet_pl.bundle.head import Head
    from alphanet_pl.bundle.samples import Features

HEADER = "row,rank,label,name,probability"


def prediction_csv(
    head: "Head", classes: "Classes", features: "Features", top: int
) -> Iterator[str]:
    """The CSV in pieces. Probabilities are the softmax of the scores."""
    yield f"{HEADER}\n"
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
