"""Classes are matched by name, and where there are only numbers, an offset is noticed."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from alphanet_pl import InputError, correct, correct_scores
from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.given import ClassList, Given, GivenHead
from alphanet_pl.adapters.labels.reading import LabelledShard, read_labels
from alphanet_pl.adapters.objects.arrays import given_objects
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Shard
from alphanet_pl.system.errors import of_kind
from tests.toy import COUNTS, Toy

NAMES = [f"kind {letter}" for letter in "abcdefghijkl"]


def class_means(train, classes):
    features = train.features.rows(torch.arange(len(train)))
    means = torch.stack([features[train.labels == row].mean(dim=0) for row in range(classes)])
    return Head(means, -means.square().sum(dim=1) / 2)


def named(toy, orders, head_names=NAMES, spelt=None, has_head=True, **more):
    """Each part has the classes of its order, numbered by their places in it."""
    parts = {}
    for part, (x, y) in toy.parts.items():
        order = list(orders.get(part, range(12)))
        kept = np.isin(y, order)
        names = (spelt or {}).get(part, NAMES)
        numbers = [order.index(row) for row in y[kept]]
        labels = read_labels(numbers, part, names and [names[row] for row in order])
        parts[part] = [LabelledShard(Shard(x[kept], part), labels)]
    head = GivenHead(Head.from_arrays(*toy.head, "head"), "the head", names=head_names)
    return assemble(Given(parts, head if has_head else None, **more), DataSettings(), class_means)


def tidy(toy, orders):
    masks = {p: np.isin(y, list(orders.get(p, range(12)))) for p, (_, y) in toy.parts.items()}
    parts = {p: (x[masks[p]], y[masks[p]]) for p, (x, y) in toy.parts.items()}
    return assemble(given_objects(toy.head, parts), DataSettings(), None)


@pytest.mark.parametrize("seed", range(6))
def test_parts_in_any_order_and_with_any_gaps_give_the_tidy_bundle(toy, seed):
    generator = np.random.default_rng(seed)
    orders = {part: generator.permutation(12)[: generator.integers(8, 13)] for part in toy.parts}
    spelt = {"val": [name.title().replace(" ", "_") for name in NAMES]}
    bundle = named(toy, orders, spelt=spelt)
    assert (bundle.fingerprint, bundle.classes.names) == (tidy(toy, orders).fingerprint, NAMES)
    assert "matched by name" in bundle.notes[0]


@pytest.mark.parametrize("head_names", [None, [f"LABEL_{row}" for row in range(12)]])
@pytest.mark.parametrize(
    "absent", [{"val": 3, "test": 3}, {"train": 0}, {"train": 2, "val": 5, "test": 10}]
)
def test_a_head_without_names_has_the_classes_of_the_data(toy, absent, head_names):
    orders = {part: np.delete(np.arange(12), row) for part, row in absent.items()}
    bundle = named(toy, orders, head_names)
    assert (bundle.fingerprint, bundle.classes.names) == (tidy(toy, orders).fingerprint, NAMES)


def test_a_fitted_head_has_the_names_of_the_data(toy):
    orders = {"train": np.delete(np.arange(12), 4), "val": np.delete(np.arange(12), 7)}
    bundle = named(toy, orders, has_head=False)
    assert (bundle.val.digest, bundle.classes.names) == (tidy(toy, orders).val.digest, NAMES)


def test_folders_named_by_numbers_follow_the_training_data_or_the_head(toy):
    digits = [str(row) for row in range(12)]
    as_text = sorted(range(12), key=str)
    spelt = dict.fromkeys(toy.parts, digits)
    bundle = named(toy, dict.fromkeys(toy.parts, as_text), digits, spelt)
    assert bundle.fingerprint == toy.bundle().fingerprint
    orders = {"val": range(1, 12)}
    bundle = named(toy, orders, None, dict.fromkeys(toy.parts, sorted(digits)))
    assert bundle.fingerprint == tidy(toy, orders).fingerprint


def test_names_that_cannot_be_matched_are_refused_until_the_user_lists_them(toy):
    with pytest.raises(InputError, match=r"val has classes named 'kitten'.* has 'kind c' instead"):
        named(toy, {}, spelt={"val": [*NAMES[:2], "kitten", *NAMES[3:]]})
    others = [f"sort {row}" for row in range(12)]
    with pytest.raises(InputError, match=r"data.classes=FILE"):
        named(toy, {}, others)
    for stated in ({"classes": ClassList(NAMES, "a")}, {"classes": ClassList(range(12), "a")}):
        bundle = named(toy, {"val": range(11, -1, -1)}, others, **stated)
        assert bundle.fingerprint == toy.bundle().fingerprint
    shown = ClassList(others, "names.txt", for_display=True)
    bundle = named(toy, {"val": range(11, -1, -1)}, None, names=shown)
    assert (bundle.fingerprint, bundle.classes.names) == (toy.bundle().fingerprint, others)


def test_a_class_beyond_those_of_the_head_is_left_out(toy):
    toy.weight, toy.bias = toy.weight[:11], toy.bias[:11]
    bundle = named(toy, {"train": range(11), "val": range(11, -1, -1)}, NAMES[:11])
    assert len(bundle.val) == 165
    assert any("no class for their label ('kind l')" in note for note in bundle.notes)


def test_a_name_that_two_classes_share_needs_the_heads_order(toy):
    twice = [*NAMES[:11], NAMES[0]]
    spelt = dict.fromkeys(toy.parts, twice)
    assert named(toy, {}, twice, spelt).fingerprint == toy.bundle().fingerprint
    with pytest.raises(InputError, match="matched by name"):
        named(toy, {"val": range(11, -1, -1)}, twice, spelt)


def test_bare_numbers_beside_renumbered_training_data_are_refused(toy):
    with pytest.raises(InputError, match="not clear which numbering val follows"):
        named(toy, {"train": range(11, -1, -1)}, spelt={"val": None})


def without(pair, absent, *, renumber):
    x, y = (each[~np.isin(pair[1], absent)] for each in pair)
    return x, y - renumber * (y[:, None] > absent).sum(axis=1)


def complaints(head, parts, classes=None):
    try:
        bundle = assemble(given_objects(head, parts, classes), DataSettings(), class_means)
    except InputError as error:
        return [f"refused: {error}"]
    return of_kind(bundle.notes, "warning")


@pytest.mark.parametrize("has_head", [True, False])
@pytest.mark.parametrize("part", ["train", "val", "test"])
@pytest.mark.parametrize("absent", [[0], [5], [10], [2, 3, 8]])
def test_a_part_that_was_numbered_without_a_class_is_noticed(part, absent, has_head):
    toy = Toy(width=16)
    head = toy.head if has_head else None
    slipped = toy.parts | {part: without(toy.parts[part], absent, renumber=True)}
    # A head that was fitted without class 10 has no row that could contradict the labels.
    if has_head or (part, absent) != ("train", [10]):
        assert "without some class" in complaints(head, slipped)[0]
    for gap in (absent, [11], [9, 10, 11]):
        assert not complaints(
            head, toy.parts | {part: without(toy.parts[part], gap, renumber=False)}
        )


def test_a_certain_offset_is_refused_unless_the_classes_are_listed(toy):
    parts = toy.parts | {"val": without(toy.parts["val"], [2], renumber=True)}
    assert complaints(toy.head, parts)[0].startswith("refused: val: From about label 2 on")
    from_one = {part: (x, y + 1) for part, (x, y) in parts.items()}
    warning = complaints(toy.head, from_one, range(1, 13))[0]
    assert warning.source == "val"
    assert "From about label 3 on" in warning


def test_labels_in_another_order_altogether_are_not_called_an_offset():
    toy = Toy(counts=[20] * 60, width=32, each=5)
    x, y = without(toy.parts["val"], list(range(0, 60, 4)), renumber=True)
    for labels in (pd.factorize(y)[0], y[::-1]):
        found = complaints(toy.head, toy.parts | {"val": (x, labels)})
        assert "without some class" not in " ".join(found)


WORDS = np.array(NAMES)
FORMS = {
    "one-hot": (lambda y: np.eye(12)[y], None),
    "one-hot tensor, listed classes": (lambda y: torch.eye(12, dtype=torch.bool)[y], NAMES),
    "dummies": (lambda y: pd.get_dummies(WORDS[y]).iloc[:, ::-1], NAMES),
    "dummies of numbers": (lambda y: pd.get_dummies(y + 1), range(1, 13)),
    "arrow": (lambda y: pa.array(WORDS[y]), NAMES),
    "arrow chunks": (lambda y: pa.chunked_array([y[:9], y[9:]]), None),
    "arrow dictionary": (lambda y: pa.array(WORDS[y]).dictionary_encode(), NAMES),
    "arrow table": (lambda y: pa.table({"label": y}), None),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_labels(toy, form):
    change, classes = FORMS[form]
    parts = {part: (x, change(y)) for part, (x, y) in toy.parts.items()}
    bundle = assemble(given_objects(toy.head, parts, classes), DataSettings(), None)
    assert bundle.fingerprint == toy.bundle().fingerprint


def test_an_id_that_is_taken_for_the_label_gets_a_question():
    with pytest.raises(InputError, match=r"60,000 different labels in 60,000 rows. Is it an id"):
        correct(None, (np.zeros((60_000, 2)), np.arange(60_000)), method="stack")


def test_a_users_column_is_named_as_it_is(toy):
    names = [f"data.f{place}" for place in range(8)]
    train, val = ((pd.DataFrame(x, columns=names), y) for x, y in list(toy.parts.values())[:2])
    with pytest.raises(InputError, match=r"'data.f7'"):
        correct(toy.head, train, (val[0].iloc[:, :7], val[1]), method="shift")


def test_named_counts_put_the_scores_in_sorted_order_if_the_scores_agree(toy):
    x, y = toy.parts["val"]
    scores, train = x @ toy.weight.T + toy.bias, WORDS[toy.parts["train"][1]]
    expected = correct_scores((scores, y), COUNTS).bias
    series = pd.Series(train).value_counts()
    arrow = pa.array([*train, None]).value_counts()
    for counts in (dict(series), series.reset_index(), arrow, pa.table(series.reset_index())):
        fixed = correct_scores((scores, WORDS[y]), counts)
        assert torch.equal(fixed.bias, expected)
        assert fixed.classes == NAMES
    with pytest.raises(InputError, match=r"'kind [cf]' score as those of.*classes=\[...\]"):
        correct_scores((scores[:, [0, 1, 5, 3, 4, 2, *range(6, 12)]], WORDS[y]), series)


def test_polars_labels_and_counts(toy):
    polars = pytest.importorskip("polars")
    x, y = toy.parts["val"]
    scores, train = x @ toy.weight.T + toy.bias, WORDS[toy.parts["train"][1]]
    fixed = correct_scores((scores, polars.Series(WORDS[y])), polars.Series(train).value_counts())
    assert torch.equal(fixed.bias, correct_scores((scores, y), COUNTS).bias)
