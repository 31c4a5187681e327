"""Test labels that a tagger lacks count as misses, by whichever way the data comes in."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from sklearn.multiclass import OneVsRestClassifier

from alphanet_pl import correct, extract

NAMES = ["ant", "bee", "cat", "dog"]


def test_from_an_estimator_from_extract_and_from_a_bundle_folder(cli):
    generator = np.random.default_rng(0)
    directions = 2 * generator.normal(size=(4, 6))

    def draw(n_labels):
        matrix = generator.random((150, 4)) < [0.5, 0.3, 0.1, 0.2 * (n_labels == 4)]
        features = (matrix @ directions + generator.normal(size=(150, 6))).astype("f")
        return features, [[NAMES[i] for i in np.flatnonzero(row)] for row in matrix], matrix

    splits = draw(3), draw(3), draw(4)
    pairs, (features, _, truth) = [each[:2] for each in splits], splits[2]
    tagger = OneVsRestClassifier(LogisticRegression()).fit(splits[0][0], splits[0][2][:, :3])
    layer = torch.nn.Linear(6, 3)
    layer.weight.data = torch.tensor(np.vstack([e.coef_ for e in tagger.estimators_])).float()
    layer.bias.data = torch.tensor(np.hstack([e.intercept_ for e in tagger.estimators_])).float()
    extracted = extract(layer, *pairs, classes=NAMES[:3], task="multilabel", out="bundle")
    found = [
        correct(tagger, *pairs, classes=NAMES[:3], method="threshold").metrics,
        correct(*extracted, method="threshold").metrics,
        cli.run("run", "data.features=bundle", "method=threshold"),
    ]
    served = f1_score(truth, np.pad(tagger.predict(features), ((0, 0), (0, 1))), average="macro")
    for metrics in found:
        assert metrics["baseline"]["test"]["f1_macro"]["overall"] == pytest.approx(100 * served)
