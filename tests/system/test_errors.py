import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

from alphanet_pl.system.errors import (
    InputError,
    Note,
    Option,
    explained_by,
    guess,
    of_kind,
    python_wording,
)


@pytest.mark.parametrize(
    ("option", "override", "argument"),
    [
        (Option("data.labels_key"), "data.labels_key", "labels_key"),
        (Option("data.labels_key")("COLUMN"), "data.labels_key=COLUMN", "labels_key=COLUMN"),
        (Option("method.tau", 0), "method.tau=0", "tau=0"),
        (Option("method", "stack"), "method=stack", 'method="stack"'),
        (Option("trainer.devices", 1), "trainer.devices=1", "trainer.devices=1"),
        (Option("data.classifier", "fit", "head=None"), "data.classifier=fit", "head=None"),
    ],
)
def test_an_option_reads_as_its_user_would_type_it(option, override, argument):
    with python_wording(), ThreadPoolExecutor(1) as other_thread:
        assert f"{option}" == argument
        assert other_thread.submit(str, option).result() == override
    assert f"{option}" == override


def test_notes_are_strings_that_keep_their_kind():
    notes = ["plain", Note("careful", "warning", source="val"), guess("taken"), "plain"]
    assert json.dumps(notes) == '["plain", "careful", "taken", "plain"]'
    copied = pickle.loads(pickle.dumps(notes))
    assert of_kind(copied, "note", "guess") == ["plain", "taken"]
    assert [note.source for note in of_kind(copied, "warning")] == ["val"]


def test_an_error_gains_each_guess_about_its_sources_once():
    guesses = [
        guess("A was read.", Option("data.head_key", "KEY"), source="a"),
        guess("B was read.", source="b"),
        "All was read.",
    ]
    with pytest.raises(InputError) as caught, explained_by(guesses), explained_by(guesses):
        raise InputError("Not b.", "a")
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error) == "Not b. A was read. If that is wrong, set data.head_key=KEY. All was read."
    assert error.sources == ("a",)
