from pathlib import Path

import numpy as np
import pytest

from alphanet_pl import InputError
from alphanet_pl.adapters.files.related_classes import group_nearness, read_wordnet_ids
from alphanet_pl.core.classes import Classes
from alphanet_pl.evaluation.wordnet import wordnet_nearness
from tests.toy import require

CLASSES = Classes(range(4), ["sea lion", "café", "a,b", "oak"])


def test_imagenet_pairs_within_four_edges(shared):
    require(Path("/usr/share/wordnet/data.noun").exists(), "Debian's wordnet-base")
    ids = read_wordnet_ids(shared / "data/imagenetlt/wnids.txt", 1000)
    near = wordnet_nearness(ids, None)
    assert np.triu(near, 1).sum() == 7398
    assert near.diagonal().all()
    assert not near[1, 249]
    closer = wordnet_nearness([ids[i] for i in (204, 200, 248, 249)], None, edges=2)
    assert (closer[0, 1], closer[2, 3]) == (True, False)
    with pytest.raises(InputError, match="no noun n00000007"):
        wordnet_nearness(["n00000007"], None)


def test_a_missing_wordnet_is_named(tmp_path):
    with pytest.raises(InputError, match="no WordNet"):
        wordnet_nearness(["n01440764"], tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        'sea lion,x\n"a,b",x\ncafé,y',
        "class;group\r\nsea lion;x\r\n;\r\na,b; x\r\n",
        "0\tx\n2\tx\n",
        "0 big\n2 Big.",
        "Superclass,remarks,class\nx,,0\nx,odd,2",
    ],
)
def test_group_files(tmp_path, text):
    (tmp_path / "groups").write_text(text)
    expected = np.eye(4, dtype=bool)
    expected[0, 2] = expected[2, 0] = True
    assert np.array_equal(group_nearness(tmp_path / "groups", CLASSES), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("oak,x\nelm,x", "line 2: 'elm'"), ("oak,x\noak,y", "already"), ("oak", "two values")],
)
def test_bad_group_files(tmp_path, text, cause):
    (tmp_path / "groups").write_text(text)
    with pytest.raises(InputError, match=cause):
        group_nearness(tmp_path / "groups", CLASSES)
