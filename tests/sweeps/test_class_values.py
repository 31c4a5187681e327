"""Settings with a value for each class, on the command line and in files."""

import pytest

from alphanet_pl.sweeps.class_values import read_class_values
from alphanet_pl.sweeps.overrides import expand_grid, parse_overrides, prepare_overrides
from alphanet_pl.system.errors import InputError


def as_typed(override):
    """Return the value of each job that one override of a sweep asks for."""
    grid, _ = expand_grid(prepare_overrides([override], multirun=True))
    values = (parse_overrides(job)[0].value() for job in grid)
    return [read_class_values(override.partition("=")[0], value) for value in values]


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("class_prior={cat:0.9,dog:1e-1}", [{"cat": 0.9, "dog": 0.1}]),
        ("min_recall={café au lait: 0.9, it's: 1}", [{"café au lait": 0.9, "it's": 1}]),
        ("class_weight={'a, b: c': 2, 007: 3, 7: 4}", [{"a, b: c": 2, "007": 3, 7: 4}]),
        ("class_weight=null,{a: 2},[1,2]", [None, {"a": 2}, [1, 2]]),
        ('data.class_map={1.10: "x: y", old: null}', [{"1.10": "x: y", "old": None}]),
        ("data.keep_classes=[true, 3, a:b]", [["true", 3, "a:b"]]),
    ],
)
def test_labels_arrive_as_they_were_typed(override, expected):
    assert as_typed(override) == expected


@pytest.mark.parametrize(
    ("key", "name", "text", "expected"),
    [
        ("class_prior", "p.csv", 'label,share\n"a, b",0.25\n3,0.75\n', {"a, b": 0.25, 3: 0.75}),
        ("class_prior", "p.csv", "class;p\na;0,25\nb;1,5\n", {"a": 0.25, "b": 1.5}),
        ("class_prior", "p.json", '{"a": 1}', {"a": 1}),
        ("data.counts", "c.txt", "10\n2\n", [10, 2]),
        (
            "data.class_map",
            "m.csv",
            "old,new\nsea lion,seal\ndodo,\n",
            {"sea lion": "seal", "dodo": None},
        ),
        ("data.class_map", "m.csv", "sea lion,\nsea cow,\n", {"sea lion": None, "sea cow": None}),
        ("data.keep_classes", "k.txt", "sea lion\ncat\n", ["sea lion", "cat"]),
    ],
)
def test_a_file_holds_the_values(tmp_path, key, name, text, expected):
    (tmp_path / name).write_text(text)
    assert read_class_values(key, str(tmp_path / name)) == expected


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("{a: x}", "not a number"),
        ("{a}", "one label"),
        ("{a: 1, a: 2}", "twice"),
        ("p.csv", "file"),
    ],
)
def test_a_mistake_is_named(value, cause):
    with pytest.raises(InputError, match=cause):
        read_class_values("class_prior", value)


def test_one_class_can_be_set_with_a_dotted_key(cli):
    shown = cli("class_weight.cat=2", "data.class_map.dog=null", "--cfg", "job").out
    assert "class_weight:\n  cat: 2\n" in shown
    assert "class_map:\n    dog: null\n" in shown
