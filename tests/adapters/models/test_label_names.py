"""Data sets that number their classes anew, as ImageFolder does when a folder is missing."""

import pytest
import torch
from torch.utils import data

from alphanet_pl import InputError, correct_model
from tests.adapters.models.test_correct_model import SPLITS, toy_layer

NAMES = [f"c{row:02}" for row in range(12)]
QUICK = {"method": "logit_adjust"}


class Folder(data.Dataset):
    def __init__(self, part, present):
        inputs, labels = SPLITS[part]
        kept = torch.isin(labels, torch.tensor(present))
        self.class_to_idx = {NAMES[row]: number for number, row in enumerate(present)}
        self.inputs, self.rows = inputs[kept], labels[kept]
        self.targets = [present.index(row) for row in self.rows.tolist()]

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, row):
        return self.inputs[row], self.targets[row]


class Own:
    def __init__(self, inner, relabel=lambda label: label):
        self.inner, self.relabel = inner, relabel

    def __len__(self):
        return len(self.inner)

    def __getitem__(self, row):
        return self.inner[row][0], self.relabel(self.inner[row][1])


PRESENT = [0, 1, 2, 4, 5, 6, 7, 8, 9, 10, 11]
TRAIN, TEST = Folder("train", [*range(12)]), Folder("test", PRESENT)
JOINED = Folder("test", PRESENT[:5]) + Folder("test", PRESENT[5:])
LISTED = Folder("test", PRESENT)
LISTED.classes = [*vars(LISTED).pop("class_to_idx")]
FORMS = {
    "plain": TEST,
    "loader": data.DataLoader(TEST, 50, shuffle=True),
    "subset": data.Subset(TEST, range(len(TEST))[::-1]),
    "own wrapper": data.DataLoader(Own(data.Subset(TEST, range(len(TEST)))), 50),
    "two wrappers, and only a list": Own(Own(LISTED)),
    "joined": JOINED,
    "joined and shuffled": data.DataLoader(data.Subset(JOINED, range(len(TEST))[::-1]), 50, True),
    "mended by the user": Own(TEST, PRESENT.__getitem__),
}


@pytest.mark.parametrize("name", FORMS)
def test_classes_are_matched_by_name_through_any_wrapper(name, tmp_path):
    new, fixed = correct_model(toy_layer(), TRAIN, Folder("val", PRESENT), FORMS[name], **QUICK)
    for side, model in (("baseline", toy_layer()), ("result", new)):
        true = 100 * float((model(TEST.inputs).argmax(1) == TEST.rows).double().mean())
        assert fixed.metrics[side]["test"]["top1"]["overall"] == pytest.approx(true, abs=0.01)
    fixed.save(tmp_path / "run")
    assert "c11" in (tmp_path / "run/per_class.csv").read_text()


def test_a_wrapper_that_hides_whose_numbers_a_sample_has_is_refused():
    with pytest.raises(InputError, match="number their classes differently"):
        correct_model(toy_layer(), TRAIN, Own(JOINED), **QUICK)
