import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.svm import SVC, LinearSVC

import alphanet_pl
from alphanet_pl import InputError, correct, load
from tests.toy import FEW, Toy

WORDS = np.array([f"w{letter}" for letter in "lkjihgfedcba"])


def relabelled(toy, labels):
    return {part: (x, labels[y]) for part, (x, y) in toy.parts.items()}


@pytest.mark.system
def test_it_needs_no_hydra_prints_nothing_and_leaves_no_files(tmp_path):
    program = (
        "import sys, alphanet_pl; assert 'torch' not in sys.modules; import numpy as np\n"
        "y = np.repeat([0, 1, 2], [30, 30, 5]); x = np.eye(3)[y]\n"
        "alphanet_pl.correct((np.eye(3), None), (x, y), (x, y), k=2, epochs=2)\n"
        "assert 'hydra' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert not list(tmp_path.iterdir())


def test_layers_tensors_frames_and_the_command_line_agree(cli, toy):
    expected = correct(toy.head, **toy.parts, epochs=3)
    layer = torch.nn.Linear(8, 12).double()
    layer.load_state_dict(
        dict(zip(("weight", "bias"), map(torch.from_numpy, toy.head), strict=True))
    )
    tensors = {
        p: (torch.tensor(x, requires_grad=True), y.tolist()) for p, (x, y) in toy.parts.items()
    }
    frames = {p: (pd.DataFrame(x), pd.Series(y)) for p, (x, y) in toy.parts.items()}
    cli.run("run", *toy.save("data"), "epochs=3")
    with torch.inference_mode():
        found = [
            correct(layer, **tensors, epochs=3),
            correct(layer, **frames, epochs=3),
            alphanet_pl.load("run"),
        ]
    for each in found:
        assert torch.equal(each.linear().weight, expected.weight)
        assert each.metrics["result"] == expected.metrics["result"]


@pytest.mark.parametrize("labels", [WORDS, 1000 - 7 * np.arange(12)], ids=["strings", "sparse"])
def test_the_class_order_is_stated_and_never_guessed(toy, labels):
    with pytest.raises(InputError, match=r"classes=\[...\]"):
        correct(toy.head, **relabelled(toy, labels), method="shift")
    found = correct(toy.head, **relabelled(toy, labels), classes=labels, method="shift")
    plain, test = correct(toy.head, **toy.parts, method="shift"), toy.parts["test"][0]
    assert np.array_equal(found.predict(test), labels[plain.predict(test)])


@pytest.mark.parametrize(
    "model", [LogisticRegression(), RidgeClassifier(fit_intercept=False), LinearSVC()], ids=repr
)
@pytest.mark.parametrize("counts", [(90, 9), (60, 50, 9)], ids=["binary", "three"])
def test_scikit_learn_models(model, counts):
    parts = relabelled(Toy(counts=counts), WORDS)
    model.fit(*parts["train"])
    found = correct(model, **parts, method="shift", amount=0)
    assert np.array_equal(found.predict(parts["test"][0]), model.predict(parts["test"][0]))
    assert found.classes == model.classes_.tolist()


def test_results_that_should_not_be_trusted_say_so(toy):
    twice = correct(
        toy.head, toy.parts["train"], toy.parts["val"], toy.parts["val"], method="shift"
    )
    foreign = correct(Toy(seed=1).head, **toy.parts, method="shift")
    assert "test data is the validation data" in twice.metrics["warnings"][0]
    assert "chance is 8.3%" in foreign.metrics["warnings"][0]


def test_named_rare_classes_and_a_fitted_head(toy):
    found = correct(toy.head, **toy.parts, few={0, 3}, method="shift", amount=1)
    assert np.flatnonzero(found.bias.numpy() != toy.bias).tolist() == [0, 3]
    fitted = correct(None, **relabelled(toy, WORDS), method="blend")
    assert fitted.metrics["result"]["test"]["top1"]["overall"] > 60


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "blnd"}, "Choose from"),
        ({"rhoo": 1}, "Did you mean rho"),
        ({"k": 0}, "k=0 is not possible"),
        ({"head": torch.nn.ReLU()}, "ReLU"),
        ({"head": SVC(kernel="linear").fit(*Toy().parts["train"])}, "each pair of classes"),
        ({"train": np.zeros((3, 3))}, "pair"),
        ({"classes": [1, 2]}, "lists 2 labels, but the head has 12"),
        ({"device": "cuda:99"}, "not available"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments(toy, arguments, cause):
    with pytest.raises(InputError, match=cause):
        correct(**{"head": toy.head, **toy.parts, **arguments})


@pytest.mark.parametrize(
    ("number", "stop"), [("SIGINT", KeyboardInterrupt), ("SIGTERM", SystemExit)]
)
def test_a_signal_in_training_is_never_a_clean_exit(toy, monkeypatch, number, stop):
    hook = "alphanet_pl.alphanet.module.AlphaNet.on_validation_epoch_end"
    monkeypatch.setattr(hook, lambda _: signal.raise_signal(signal.Signals[number]))
    # A shell starts a background job with SIGINT ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(stop) as stopped:
        correct(toy.head, **toy.parts)
    signal.signal(signal.SIGINT, previous)
    assert getattr(stopped.value, "code", 143) == 143


def test_a_trained_network_serves_rare_classes_that_it_never_saw(cli, toy):
    known = Toy()
    known.weight, known.bias = toy.weight[:10], toy.bias[:10]
    known.parts = {part: (x[y < 10], y[y < 10]) for part, (x, y) in toy.parts.items()}
    trained = correct(known.head, **known.parts)
    same = trained.transfer(known.head, **known.parts)
    assert torch.equal(same.weight, trained.weight)

    wider = trained.transfer(toy.head, **toy.parts)
    assert np.flatnonzero((wider.weight.numpy() != toy.weight).any(axis=1)).tolist() == FEW
    cli.run("run", *known.save("data"))
    assert torch.equal(alphanet_pl.load("run").transfer(toy.head, **toy.parts).weight, wider.weight)
    with pytest.raises(InputError, match="Only alphanet"):
        correct(toy.head, **toy.parts, method="shift").transfer(toy.head, **toy.parts)


def test_a_run_on_very_wide_sparse_features_loads_again(toy, tmp_path):
    def widened(features):
        return sparse.hstack([features, sparse.csr_array((len(features), 70_000))]).tocsr()

    train, test = ((widened(x), y) for x, y in (toy.parts["train"], toy.parts["test"]))
    head = np.pad(toy.weight, ((0, 0), (0, 70_000))), toy.bias
    estimator = RidgeClassifier()
    estimator.coef_, estimator.intercept_, estimator.classes_ = *head, np.arange(12)
    fixed = correct(estimator, train, method="logit_adjust")
    fixed.save(tmp_path)
    assert np.array_equal(load(tmp_path).predict(test[0]), fixed.predict(test[0]))


def test_test_rows_of_unknown_classes_are_part_of_the_datas_identity(toy):
    features, labels = toy.parts["test"]
    more = np.concatenate([features, features[:5] + 1]), np.append(labels, [12] * 5)
    plain, extended = (
        correct(toy.head, toy.parts["train"], None, test, method="ncm").metrics
        for test in (toy.parts["test"], more)
    )
    assert plain["fingerprint"] != extended["fingerprint"]
    top1 = [each["result"]["test"]["top1"]["overall"] for each in (plain, extended)]
    assert top1[1] == pytest.approx(top1[0] * 180 / 185)
