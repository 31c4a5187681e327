"""AlphaNet where a sample has any number of labels."""

import numpy as np
import pytest
import torch
from sklearn.metrics import f1_score
from torch.nn import functional

import alphanet_pl
from alphanet_pl import AlphaNet, CachedFeatures, InputError
from tests.alphanet.test_own_trainer import fitted, pytestmark  # noqa: F401
from tests.plain import PlainAlphaNet

RATES = np.array([0.3, 0.2, 0.2, 0.15, 0.15, 0.1, 0.02, 0.02, 0.015])


@pytest.fixture
def tagged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generator = np.random.default_rng(0)
    directions = generator.normal(size=(len(RATES), 12)).astype(np.float32)

    def draw(n):
        labels = (generator.random((n, len(RATES))) < RATES).astype(int)
        return (labels @ directions + generator.normal(size=(n, 12))).astype(np.float32), labels

    head = directions / 2, np.log(RATES).astype(np.float32) - 2
    return head, draw(400), draw(500), draw(500)


def test_an_epoch_has_each_row_with_a_rare_label_and_rho_others_for_each(tagged):
    data = CachedFeatures(*tagged, rho=2.0)
    has_rare = tagged[1][1][:, 6:].any(axis=1)
    rows = data.draw_epoch(0).numpy()
    assert sorted(rows[has_rare[rows]]) == np.flatnonzero(has_rare).tolist()
    assert (~has_rare[rows]).sum() == 2 * has_rare.sum()


def test_the_loss_is_the_binary_cross_entropy_of_the_papers_scores(tagged):
    module = AlphaNet(CachedFeatures(*tagged), k=3)
    plain = PlainAlphaNet(*map(torch.from_numpy, tagged[0]), module.rare, module.neighbours)
    features, labels = (torch.from_numpy(each).float() for each in tagged[1])
    scores = plain.copy_weights(module.network)(features)
    expected = len(RATES) * functional.binary_cross_entropy_with_logits(scores, labels)
    torch.testing.assert_close(module.training_step((features, labels), 1), expected)
    with pytest.raises(InputError, match="0/1 row"):
        module.training_step((features, labels.argmax(dim=1)), 1)


def test_the_logged_f1_is_that_of_the_reloaded_layer(tagged):
    data = CachedFeatures(*tagged)
    trainer = fitted(AlphaNet(data, k=3, lr=0.01), data)
    trainer.save_checkpoint("tagger.ckpt")
    loaded = AlphaNet.load_from_checkpoint("tagger.ckpt")
    (logged,) = trainer.test(loaded, datamodule=data, verbose=False)
    features, labels = tagged[3]
    predicted = (loaded.linear()(torch.from_numpy(features)).sigmoid() > 0.5).numpy()
    for average in ("macro", "micro"):
        expected = 100 * f1_score(labels, predicted, average=average)
        assert logged[f"test/f1_{average}"] == pytest.approx(expected)


@pytest.mark.parametrize("objective", [None, "f1_micro"])
def test_a_job_keeps_the_epoch_with_the_best_f1(tagged, objective, tmp_path):
    ranking = {"ap": {"_target_": "torchmetrics.AveragePrecision"}}
    options = {"epochs": 6, "min_epochs": 1, "lr": 0.01, "metrics": ranking}
    alphanet_pl.correct(*tagged, objective=objective, k=3, **options).save(tmp_path / "run")
    history = np.genfromtxt(tmp_path / "run/history.csv", delimiter=",", names=True)
    metrics, name = alphanet_pl.load(tmp_path / "run").metrics, objective or "f1_macro"
    kept, val = history[metrics["chosen"]["epoch"] - 1], metrics["result"]["val"]
    assert (
        kept[f"val_{name}"] == history[f"val_{name}"].max() == pytest.approx(val[name]["overall"])
    )
    assert 100 * kept["val_ap"] == pytest.approx(val["mean_average_precision"]["overall"], abs=0.01)
