"""What `LongTailClassifier` says of multilabel input that it cannot take."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from alphanet_pl import InputError
from alphanet_pl.sklearn import LongTailClassifier


def test_the_messages_name_the_missing_wrapper_and_the_missing_binarizer():
    generator = np.random.default_rng(0)
    features, labels = generator.normal(size=(60, 3)), generator.integers(2, size=(60, 3))
    with pytest.raises(InputError, match="OneVsRestClassifier"):
        LongTailClassifier(LogisticRegression()).fit(features, labels)
    with pytest.raises(InputError, match="MultiLabelBinarizer"):
        LongTailClassifier().fit(features, [np.flatnonzero(row).tolist() for row in labels])
