"""The public names: their docstrings' examples, and their page in the docs."""

import doctest
import inspect
import re
from operator import attrgetter

import pytest

import alphanet_pl
from tests.toy import ROOT

NAMES = [*alphanet_pl.__all__, "sklearn.LongTailClassifier"]


def documented(name):
    """The object and its members. `--doctest-modules` misses classes that set `__module__`."""
    public = attrgetter(name)(alphanet_pl)
    members = vars(public) if inspect.isclass(public) else ()
    return {name: public} | {
        f"{name}.{key}": getattr(public, key)
        for key in members
        if callable(getattr(public, key)) and key[0] != "_"
    }


@pytest.mark.parametrize("name", NAMES)
def test_it_has_an_example_and_all_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failures, scope = [], {name.split(".")[-1]: attrgetter(name)(alphanet_pl)}
    for title, each in documented(name).items():
        examples = doctest.DocTestParser().get_doctest(each.__doc__ or "", scope, title, None, 0)
        runner.run(examples, out=failures.append)
    assert not failures, "".join(failures)
    assert runner.tries > 0


@pytest.mark.parametrize("name", [name for name in NAMES if name.islower()])
def test_a_function_says_what_it_takes_and_returns(name):
    function = getattr(alphanet_pl, name)
    assert all(f"\n{section}:\n" in inspect.getdoc(function) for section in ("Args", "Returns"))


def test_the_reference_lists_every_name_and_only_members_that_exist():
    page = (ROOT / "docs/api.md").read_text()
    rows = dict(re.findall(r"^\| `([\w.]+)` \|.*\|(.*)\|$", page, re.MULTILINE))
    assert sorted(rows) == sorted(NAMES)
    for name, members in rows.items():
        assert {*re.findall(r"`(\w+)`", members)} <= {*dir(attrgetter(name)(alphanet_pl))}
