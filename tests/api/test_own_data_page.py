"""The Python examples of docs/own-data.md. tests/heads runs the one for transformers."""

import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

import alphanet_pl
from tests.test_docs import blocks
from tests.toy import ROOT


def test_the_examples_run_in_the_order_given(cli, toy):
    head = alphanet_pl.Correction(*map(torch.from_numpy, toy.head), [], {}).linear()
    names = {"head": head, "model": torch.nn.Sequential(torch.nn.Dropout(), head)}
    for part, pair in toy.parts.items():
        names[f"x_{part}"], names[f"y_{part}"] = pair
        names[f"{part}_loader"] = DataLoader(TensorDataset(*map(torch.from_numpy, pair)), 64)
    names["topics"] = names["y_train"]
    names["texts"] = [" ".join(f"w{i}" for i in row.argsort()[-3:]) for row in names["x_train"]]
    examples = blocks(ROOT / "docs/own-data.md", "python")
    for example in examples:
        exec(example, names)

    def accuracy(labels):
        return np.mean(np.asarray(labels) == names["y_test"])

    test = torch.from_numpy(names["x_test"])
    before = accuracy(head(test).argmax(dim=1))
    assert accuracy(names["new_model"](test).argmax(dim=1)) > before
    assert accuracy(alphanet_pl.load("my_run").predict(test)) > before
    assert accuracy(names["labels"]) > accuracy(names["forest"].predict(test))
    assert accuracy(names["classifier"].predict(test)) > accuracy(names["frozen"].predict(test))
