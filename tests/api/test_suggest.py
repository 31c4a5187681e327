"""`Correction.suggest` and the `suggest` command."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse, special
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import alphanet_pl
from alphanet_pl import Correction, CorrectionWarning, InputError, correct
from alphanet_pl.runs import suggestion
from tests.toy import ROOT, Toy

COUNTS = np.array([200, 3, 150, 2, 100, 4, 60, 1])
RARE = np.flatnonzero(COUNTS < 20)
CENTRES = np.random.default_rng(0).normal(size=(8, 8))


def draw(counts, seed):
    generator = np.random.default_rng(seed)
    labels = generator.permutation(np.repeat(np.arange(8), counts))
    return generator.normal(CENTRES[labels], 0.8).astype(np.float32), labels


TRAIN, VAL, (POOL, POOL_LABELS) = draw(COUNTS, 1), draw(COUNTS, 2), draw(5 * COUNTS, 3)


@pytest.fixture(scope="module")
def fixed():
    return correct(None, TRAIN, VAL, method="stack")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "stack"},
        {"method": "stack", "objective": "accuracy"},
        {"method": "stack", "val": None},
        {"method": "ncm"},
        {"method": "logit_adjust", "objective": "f1_macro"},
    ],
    ids=str,
)
def test_any_method_finds_rare_classes_far_more_often_than_chance(options):
    rows = correct(None, TRAIN, **{"val": VAL} | options).suggest(POOL, 40)
    assert len({*rows.tolist()}) == 40
    assert np.isin(POOL_LABELS[rows], RARE).mean() > 8 * np.isin(POOL_LABELS, RARE).mean()


def test_the_choice_is_the_plain_greedy_one(fixed, monkeypatch):
    monkeypatch.setattr(suggestion, "_calibrate", lambda *_: (1.0, 0.0))
    monkeypatch.setattr(suggestion, "_MIN_SHORTLIST", len(POOL))
    probabilities, counts, expected = fixed.predict_proba(POOL), COUNTS + 1.0, []
    doubt = 1 - probabilities.max(axis=1)
    for _ in range(25):
        expected.append(int((doubt * (probabilities @ counts**-1.5)).argmax()))
        counts += probabilities[expected[-1]]
        doubt[expected[-1]] = -1
    assert fixed.suggest(POOL, 25).tolist() == expected


def test_copies_are_chosen_once_and_crowd_nothing_out(fixed):
    best = fixed.suggest(POOL, 1)[0]
    generator = np.random.default_rng(0)
    rounded = POOL[best] * (1 + 2e-7 * generator.normal(size=(3000, 8)))
    sources = np.r_[np.tile(np.arange(len(POOL)), 2), [best] * 3000]
    rows = fixed.suggest(np.concatenate([POOL, POOL, rounded]), 50)
    assert len({*sources[rows].tolist()}) == 50
    with pytest.warns(CorrectionWarning, match="only 3 distinct") as caught:
        rows = fixed.suggest(np.tile(POOL[:3], (2000, 1)), 10)
    assert (sorted(rows % 3), caught[0].filename) == ([0, 1, 2], __file__)
    assert fixed.suggest(POOL[:1], 1).tolist() == [0]


def test_a_shortlist_in_blocks_still_avoids_copies_and_finds_rare_classes(fixed, monkeypatch):
    noise = 1e-3 * np.random.default_rng(0).normal(size=POOL.shape)
    pool, in_one_block = np.concatenate([POOL, POOL + noise]), fixed.suggest(POOL, 60)
    monkeypatch.setattr(suggestion, "_MIN_SHORTLIST", 100)
    rows = fixed.suggest(pool, 60) % len(POOL)
    assert len({*rows.tolist()}) == 60
    found, best = (np.isin(POOL_LABELS[each], RARE).sum() for each in (rows, in_one_block))
    assert found >= 0.9 * best
    with pytest.warns(CorrectionWarning, match="only 350 distinct"):
        assert sorted(fixed.suggest(np.tile(POOL[:350], (2, 1)), 400) % 350) == [*range(350)]


def test_every_form_of_a_pool_gives_the_same_rows(fixed, tmp_path):
    expected = fixed.suggest(POOL, 20)
    np.save(tmp_path / "pool.npy", POOL)
    mapped = np.load(tmp_path / "pool.npy", mmap_mode="r")
    for pool in (mapped, torch.tensor(POOL), pd.DataFrame(POOL), sparse.coo_matrix(POOL)):
        assert np.array_equal(fixed.suggest(pool, 20), expected)
    fixed.save(tmp_path / "run")
    for each in (alphanet_pl.load(tmp_path / "run"), pickle.loads(pickle.dumps(fixed))):
        assert np.array_equal(each.suggest(POOL, 20), expected)


def test_a_pipeline_takes_its_own_inputs():
    def frame(features):
        return pd.DataFrame(features, columns=[*"abcdefgh"], index=-np.arange(len(features)))

    def texts(features):
        return [" ".join(f"w{i}x{round(v) + 9}" for i, v in enumerate(row)) for row in features]

    for form, step in ((frame, StandardScaler()), (texts, TfidfVectorizer())):
        train = form(TRAIN[0]), TRAIN[1]
        pipeline = make_pipeline(step, LogisticRegression()).fit(*train)
        rows = correct(pipeline, train, method="ncm").suggest(form(POOL[:500]), 10)
        bare = correct(pipeline[-1], (step.transform(train[0]), train[1]), method="ncm")
        assert np.array_equal(rows, bare.suggest(step.transform(form(POOL[:500])), 10))


def test_scores_of_any_kind_give_the_same_rows(fixed):
    def rows(convert):
        val = convert(fixed.predict_proba(VAL[0])), VAL[1]
        pool = convert(fixed.predict_proba(POOL))
        return alphanet_pl.correct_scores(val, COUNTS).suggest(pool, 10).tolist()

    assert rows(np.log) == rows(np.asarray)


def test_of_two_classes_the_rows_near_the_boundary_are_chosen():
    generator = np.random.default_rng(0)
    probabilities = special.expit(generator.normal(-6, 2.5, size=4000))
    labels = (generator.random(4000) < probabilities).astype(int)
    binary = alphanet_pl.correct_scores((probabilities, labels), np.bincount(labels))
    chosen = probabilities[binary.suggest(probabilities, 10)]
    assert 0.1 < chosen.min() < chosen.max() < 0.9


def test_a_live_model_takes_its_inputs_and_is_not_pickled(fixed):
    model = torch.nn.Sequential(torch.nn.Flatten(), fixed.linear())
    images = [torch.tensor(each).view(-1, 2, 4) for each in (TRAIN[0], POOL)]
    _, live = alphanet_pl.correct_model(model, (images[0], TRAIN[1]), method="ncm")
    rows, pickled = live.suggest(images[1], 10), pickle.dumps(live)
    assert b"Flatten" not in pickled
    assert np.array_equal(pickle.loads(pickled).suggest(POOL, 10), rows)


def test_the_command_writes_the_same_table_and_overwrites_nothing(cli, fixed):
    fixed.save("run")
    np.save("pool.npy", POOL)
    command = ("suggest", "run", "pool.npy", "--count", 7, "--out", "to_label.csv")
    assert "7 of 2,600" in cli(*command).out
    table = fixed.suggest(POOL, 7, as_frame=True)
    names = dict.fromkeys(("name_1", "name_2", "name_3"), str)
    pd.testing.assert_frame_equal(pd.read_csv("to_label.csv", dtype=names), table)
    assert np.array_equal(table.row, fixed.suggest(POOL, 7))
    assert np.array_equal(table.label_1, fixed.predict(POOL[table.row]))
    expected = np.sort(fixed.predict_proba(POOL[table.row]))[:, -2]
    np.testing.assert_allclose(table.probability_2, expected, atol=1e-5)
    assert cli(*command[:-2]).out == Path("to_label.csv").read_text()
    assert "left as it is" in cli.refusal(*command)


def test_stored_runs_and_pickles_suggest_if_they_know_their_counts():
    pool, fixtures = Toy(width=4).parts["test"][0], ROOT / "tests/fixtures"
    stored = [pickle.loads(p.read_bytes()) for p in sorted(fixtures.glob("pickled_*/*.pkl"))]
    runs = [alphanet_pl.load(fixtures / run) for run in ("format_1/run", "format_2/compared/stack")]
    for each in (*stored[1:], *runs):
        assert len({*each.suggest(pool, 5).tolist()}) == 5
    for each in (stored[0], Correction(torch.eye(4), torch.zeros(4), [*"abcd"], {})):
        with pytest.raises(InputError, match="sample counts"):
            each.suggest(pool, 5)


def test_bad_pools_and_counts_are_named(fixed):
    damaged = POOL.copy()
    damaged[1234, 5] = np.nan
    for pool, count, message in (
        (damaged, 5, "row 1234"),
        (sparse.csr_matrix(damaged), 5, "row 1234"),
        (POOL[:, :5], 5, "width 5"),
        (sparse.csr_matrix(POOL[:, :5]), 5, "width 5"),
        (sparse.csr_matrix(POOL[:0]), 5, "empty"),
        (POOL, 0, "count is 0"),
        (POOL, 0.15, "count is 0.15"),
    ):
        with pytest.raises(InputError, match=message):
            fixed.suggest(pool, count)
