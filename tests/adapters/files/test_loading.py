import unicodedata
from pathlib import Path

import numpy as np
import pytest
import torch

from alphanet_pl.formats.text import read_entries
from tests.toy import COUNTS, FEW, Toy, classifier_bytes, saved_linear

NAMES = [f"café {letter}" for letter in "lkjihgfedcba"]


def edited(part, column, change):
    def edit(toy):
        pair = list(toy.parts[part])
        pair[column] = change(pair[column].copy())
        toy.parts[part] = tuple(pair)

    return edit


def put(index, value):
    def change(array):
        array[index] = value
        return array

    return change


FAULTS = {
    "nan": (edited("val", 0, put((5, 2), np.nan)), ["val.npz", "row 5, column 2", "nan"]),
    "inf": (edited("train", 0, put((0, 0), np.inf)), ["train.npz", "inf"]),
    "labels from 1": (edited("test", 1, lambda y: y + 1), ["test.npz", "label 12", "count from 1"]),
    "bytes that are not text": (
        edited("val", 1, lambda y: np.full(len(y), b"\xf0")),
        ["val.npz", "out of range"],
    ),
    "fractional label": (edited("train", 1, lambda y: y + 0.5), ["train.npz", "whole numbers"]),
    "width": (
        edited("test", 0, lambda x: x[:, :7]),
        ["test.npz", "width 7", "head.npz", "width 8"],
    ),
    "label count": (edited("val", 1, lambda y: y[1:]), ["val.npz", "179 labels", "180 rows"]),
    "maps": (edited("train", 0, lambda x: x.reshape(-1, 2, 2, 2)), ["train.npz", "shape"]),
    "nan weight": (lambda toy: put((3, 0), np.nan)(toy.weight), ["head.npz", "class 3", "nan"]),
    "short bias": (lambda toy: setattr(toy, "bias", toy.bias[1:]), ["head.npz", "bias"]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_data_is_named_and_leaves_no_folder(cli, toy, fault):
    damage, words = FAULTS[fault]
    damage(toy)
    message = cli.refusal(*toy.save("data"), "hydra.run.dir=run")
    assert all(word in message for word in words), message
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("k=9", "8 base classes"),
        ("data.classifier=null", "data.classifier=fit"),
        ("data.classifier=nowhere.pt", "nowhere.pt does not exist"),
        ("data.features_key=z", "data.features_key=KEY"),
    ],
)
def test_settings_that_do_not_fit_the_data(cli, toy, override, cause):
    assert cause in cli.refusal(*toy.save("data"), override)


def test_an_empty_split_is_a_dash_and_null(cli):
    toy = Toy(counts=(50, 40, 30, 5))
    toy.bias = None
    source = [*toy.save("data"), "k=2", "epochs=1"]
    assert cli.run("run", *source)["result"]["test"]["top1"]["many"] is None
    baseline = next(line for line in cli(*source).out.splitlines() if "baseline" in line)
    assert baseline.count("–") == 1


def test_test_and_validation_data_are_optional(cli, toy):
    del toy.parts["test"]
    assert ": validation" in cli(*toy.save("a"), "method=shift").out
    del toy.parts["val"]
    assert "nothing was measured" in cli(*toy.save("b"), "method=shift").out


def test_two_possible_readings_are_listed_until_one_is_chosen(cli, toy):
    source = [*toy.save("data"), "method=shift"]
    features, labels = toy.parts["train"]
    np.savez("data/train_old.npz", features=features[::-1], labels=labels[::-1])
    assert "train_old.npz" in cli.refusal(*source)
    assert cli.run("a", *source, "data.train=train.npz")["fingerprint"] == toy.bundle().fingerprint
    np.savez("both.npz", first=features * 0, second=features, labels=labels)
    source = [*source, "data.features=both.npz"]
    assert "both.npz[second]" in cli.refusal(*source)
    assert "training samples" in cli("inspect", *source, "data.features_key=second").out


@pytest.mark.parametrize(
    "labels",
    [np.array(NAMES), np.array(NAMES, dtype=object), 100 - 7 * np.arange(12)],
    ids=["text", "objects", "sparse"],
)
def test_other_labels_need_the_heads_order(cli, toy, labels):
    cli.run("plain", *toy.save("plain_data"), "method=shift")
    toy.parts = {part: (x, labels[y]) for part, (x, y) in toy.parts.items()}
    source = [*toy.save("data"), "method=shift"]
    assert "data.classes=FILE" in cli.refusal(*source)
    Path("classes.txt").write_text("\n".join(map(str, labels)))
    cli.run("run", *source, "data.classes=classes.txt")
    assert classifier_bytes("run") == classifier_bytes("plain")


def test_a_heads_own_class_names_serve_numbers_and_text(cli, toy):
    for name, labels in (("numbers", np.arange(12)), ("text", np.array(NAMES))):
        own = Toy()
        own.parts = {part: (x, labels[y]) for part, (x, y) in toy.parts.items()}
        source = own.save(name)
        np.savez(f"{name}/head.npz", weight=toy.weight, bias=toy.bias, classes=NAMES)
        metrics = cli.run(f"{name}_run", *source, "method=shift")
        assert metrics["fingerprint"] == toy.bundle().fingerprint
        assert NAMES[3] in Path(f"{name}_run/per_class.csv").read_text()


def test_an_error_names_the_layer_the_array_and_the_file_that_were_guessed(cli, toy):
    source, (x, y) = toy.save("data"), toy.parts["val"]
    layers = {"hidden.weight": torch.ones(4, 8), "other.weight": torch.ones(5, 3)}
    torch.save(layers, "model.pt")
    assert "data.head_key" in cli.refusal("inspect", *source, "data.classifier=model.pt")
    np.savez("data/val.npz", x=x, fold=y + 100)
    assert "val.npz[fold] was taken as the labels" in cli.refusal("inspect", *source)
    Path("data/val.npz").rename("data/dev_notes.npz")
    assert "dev_notes.npz was taken as val data" in cli.refusal("inspect", *source)
    assert cli("inspect", *source, "data.val=null").out


def test_features_that_cannot_be_read_are_not_replaced_by_another_array(cli, toy):
    source, (x, y) = toy.save("data"), toy.parts["val"]
    content = {"features": torch.from_numpy(x).to_sparse(), "other": x, "labels": y}
    torch.save(content, "data/val.npz")
    assert "[features] is a sparse tensor" in cli.refusal("inspect", *source)


def test_a_head_is_fitted_on_request(cli, toy):
    metrics = cli.run("run", *toy.save("data"), "data.classifier=fit", "method=shift")
    assert metrics["baseline"]["test"]["top1"]["base"] > 60


def test_split_files_replace_the_counts(cli, toy):
    source = [*toy.save("data"), "data.splits=splits", "method=shift", "method.amount=1"]
    Path("splits").mkdir()
    Path("splits/few.txt").write_text("1\n4\n7\n10\n")
    assert cli.run("a", *source)["fingerprint"] == toy.bundle().fingerprint
    Path("splits/few.txt").write_text("0\n")
    cli.run("b", *source)
    assert np.flatnonzero(saved_linear("b").bias.numpy() != toy.bias).tolist() == [0]
    for text, cause in (("0", "few.txt too"), ("\n12", "line 2: '12'")):
        Path("splits/many.txt").write_text(text)
        assert cause in cli.refusal(*source)
    Path("splits/many.txt").unlink()
    Path("splits/few.txt").write_text("")
    assert "few.txt lists no class" in cli.refusal(*source)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \t\n\n"])
def test_text_as_people_save_it(tmp_path, encoding, line_end):
    text = unicodedata.normalize("NFD", line_end.join([*NAMES, '"a ""b"", c"', ""]))
    (tmp_path / "names").write_bytes(text.encode(encoding))
    assert [entry for _, entry in read_entries(tmp_path / "names")] == [*NAMES, 'a "b", c']


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n".join(NAMES).encode("cp1252"), "line 1: the byte 0xe9"),
        ("\n".join(["name", *NAMES]).encode(), "13 names"),
    ],
)
def test_names_that_cannot_be_read_say_why(cli, toy, content, cause):
    Path("names.txt").write_bytes(content)
    assert cause in cli.refusal(*toy.save("data"), "data.names=names.txt")


def test_inspect_describes_a_bundle_and_warns_of_a_foreign_head(cli, toy):
    fitting = cli("inspect", *toy.save("data"))
    assert not fitting.err
    assert f"few {len(FEW)} {sum(COUNTS[c] for c in FEW)} 3 to 19" in " ".join(fitting.out.split())
    toy.weight = Toy(seed=1).weight
    foreign = cli("inspect", *toy.save("data"))
    assert "chance is 8.3%" in " ".join((foreign.out + foreign.err).split())


def test_convert_keeps_everything_and_overwrites_nothing(cli, toy):
    Path("names.txt").write_text("\n".join(NAMES))
    cli("convert", *toy.save("data"), "data.names=names.txt", "--out", "bundle")
    assert (
        cli.run("run", "data.features=bundle", "method=shift")["fingerprint"]
        == toy.bundle().fingerprint
    )
    assert NAMES[3] in Path("run/per_class.csv").read_text()
    assert "left as it is" in cli.refusal("convert", "--out", "data")
    assert "its own classes" in cli.refusal("inspect", "bundle", "data.classes=names.txt")
    manifest = Path("bundle/bundle.json")
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 99'))
    assert "Upgrade" in cli.refusal("inspect", "bundle")
