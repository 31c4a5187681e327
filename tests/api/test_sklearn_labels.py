"""Where `LongTailClassifier` meets scikit-learn's conventions for labels."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from alphanet_pl import CorrectionWarning, InputError
from alphanet_pl.sklearn import LongTailClassifier


def test_the_messages_name_the_missing_wrapper_and_the_missing_binarizer():
    generator = np.random.default_rng(0)
    features, labels = generator.normal(size=(60, 3)), generator.integers(2, size=(60, 3))
    with pytest.raises(InputError, match="OneVsRestClassifier"):
        LongTailClassifier(LogisticRegression()).fit(features, labels)
    with pytest.raises(InputError, match="MultiLabelBinarizer"):
        LongTailClassifier().fit(features, [np.flatnonzero(row).tolist() for row in labels])


def test_score_maps_the_labels_and_unsorted_classes_are_warned_of(toy):
    train, (features, labels) = toy.parts["train"], toy.parts["test"]
    classifier = LongTailClassifier(method="ncm", class_map={0: 20, 1: 2, 3: None})
    with pytest.warns(CorrectionWarning, match="not sorted"):
        classifier.fit(*train)
    truth = np.select([labels == 0, labels == 1], [20, 2], labels)
    is_right = classifier.predict(features) == truth
    assert classifier.score(features, labels) == pytest.approx(is_right[labels != 3].mean())
