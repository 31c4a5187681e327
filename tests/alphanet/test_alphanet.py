import copy
from dataclasses import replace
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import settings as budget
from hypothesis import strategies as st
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

from alphanet_pl import InputError
from alphanet_pl.alphanet import network_input as network
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.methods.alphanet import apply_network, build_datamodule, build_model
from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.system.products import gathered_sums, inner_products, weighted_sums
from tests.plain import PlainAlphaNet, train_plainly
from tests.toy import FEW, Toy, all_rows

seeds = st.integers(0, 10_000)


def find_neighbours(problem, settings):
    return build_datamodule(problem, settings).find_neighbours(settings.k, settings.metric)


def module_and_plain(problem, settings):
    neighbours = find_neighbours(problem, settings)
    module = build_model(build_datamodule(problem, settings), settings)
    module.log = lambda *_, **__: None
    plain = PlainAlphaNet(
        problem.head.weight,
        problem.head.bias,
        module.rare,
        neighbours,
        settings.hidden,
        settings.activation,
    )
    return module, plain.copy_weights(module.network)


def without_training_samples(problem, classes):
    kept = torch.isin(problem.train.labels, torch.tensor(classes, dtype=torch.long), invert=True)
    return replace(problem, train=problem.train.subset(kept.nonzero()[:, 0]))


@given(
    seed=seeds,
    k=st.integers(2, 7),
    scale=st.sampled_from([1.0, 0.3, 100.0]),
    hidden=st.lists(st.integers(2, 9), max_size=3),
    activation=st.sampled_from(["leaky_relu", "relu", "gelu", "tanh"]),
    size=st.integers(1, 300),
    shares_rows=st.booleans(),
    untrained=st.sampled_from([(), (7,), (7, 9)]),
    is_cached=st.booleans(),
)
def test_loss_and_gradients_are_the_plain_ones(
    seed, k, scale, hidden, activation, size, shares_rows, untrained, is_cached
):
    problem = without_training_samples(Toy(seed).problem(seed), untrained)
    settings = AlphaNetSettings(k=k, score_scale=scale, hidden=hidden, activation=activation)
    with mock.patch.object(network, "_WORTH_SHARING", -1e9 if shares_rows else 1e9):
        module, plain = module_and_plain(problem, settings)
    assert isinstance(module.rows, network.SharedRows) == shares_rows
    rows = torch.randint(len(problem.train), (size,), generator=torch.Generator().manual_seed(seed))
    (batch,) = build_datamodule(problem, settings).train_dataloader().make_batches(rows, size)
    batch = batch if is_cached else [all_rows(problem.train)[rows], problem.train.labels[rows]]
    with mock.patch.object(module, "loss", wraps=module.loss) as loss:
        module.training_step(batch, 0).backward()
    (corrected,) = loss.call_args.args

    scores = scale * plain(all_rows(problem.train)[rows])
    expected = functional.cross_entropy(scores, problem.train.labels[rows], reduction="none")
    expected.mean().backward()
    close = {"atol": 2e-5 * max(scale, 1), "rtol": 1e-4}
    torch.testing.assert_close(corrected.cross_entropy(), expected, **close)
    torch.testing.assert_close(corrected.logits, scores, **close)
    assert torch.equal(corrected.labels, problem.train.labels[rows])
    ours = [*module.network.weights, *module.network.biases]
    theirs = [getattr(layer, name) for name in ("weight", "bias") for layer in plain.layers]
    for our, their in zip(ours, theirs, strict=True):
        tolerance = 1e-3 * float(their.grad.abs().max()) + 1e-6 * scale
        torch.testing.assert_close(our.grad, their.grad, atol=tolerance, rtol=0)


@pytest.mark.parametrize("width", [8, 6000], ids=["small", "wide enough for oneDNN"])
def test_whole_training_follows_the_plain_one_and_keeps_its_best_epoch(width):
    toy = Toy(width=width)
    toy.weight /= width**0.5
    problem, settings = toy.problem(), AlphaNetSettings(epochs=12, rho=2)
    _, plain = module_and_plain(problem, settings)
    draw = build_datamodule(problem, settings).draw_epoch
    val = all_rows(problem.val), problem.val.labels
    history = train_plainly(plain, all_rows(problem.train), problem.train.labels, draw, 12, val)

    fit = fit_method(problem, settings)
    accuracies = [accuracy for _, accuracy in history]
    assert [epoch["val_overall"] for epoch in fit.history] == pytest.approx(accuracies)
    assert fit.chosen["epoch"] == accuracies.index(max(accuracies[4:]), 4) + 1
    torch.testing.assert_close(
        fit.head.weight, history[fit.chosen["epoch"] - 1][0], atol=1e-4, rtol=0
    )


@budget(max_examples=8)
@given(seed=seeds, k=st.integers(1, 8), metric=st.sampled_from(["euclidean", "cosine", "random"]))
def test_only_rare_rows_change_and_within_the_norm_bound(seed, k, metric):
    problem = Toy(seed).problem(seed)
    fit = fit_method(problem, AlphaNetSettings(k=k, metric=metric, epochs=1))
    before, base = problem.head, problem.splits.base
    assert torch.equal(fit.head.weight[base], before.weight[base])
    assert torch.equal(fit.head.bias, before.bias)
    assert fit.coefficients.abs().sum(dim=1).tolist() == pytest.approx([1] * len(FEW))
    assert all(len({*row}) == k and not {*row} & {*FEW} for row in fit.neighbours.tolist())
    moved = (fit.head.weight - before.weight)[FEW].norm(dim=1)
    assert (moved <= before.weight[fit.neighbours].norm(dim=2).amax(dim=1) + 1e-5).all()
    assert bool(fit.notes) == (k == 1)


def test_the_network_starts_as_pytorchs_own_layers_would(toy):
    module, _ = module_and_plain(toy.problem(seed=3), AlphaNetSettings())
    torch.manual_seed(3)
    plain = PlainAlphaNet(*map(torch.from_numpy, toy.head), FEW, module.frozen.members[:, 1:])
    torch.testing.assert_close(module.coefficients(), plain.alphas())


def test_cosine_neighbours_use_normalised_means(toy):
    problem = toy.problem()
    means, base = problem.means, problem.splits.base
    similarity = functional.cosine_similarity(means[FEW, None], means[base], dim=2)
    found = find_neighbours(problem, AlphaNetSettings(metric="cosine", k=3))
    assert torch.equal(found, base[similarity.topk(3).indices])


def test_random_neighbours_follow_the_seed(toy):
    draws = [
        find_neighbours(toy.problem(seed), AlphaNetSettings(metric="random")) for seed in (0, 0, 1)
    ]
    assert torch.equal(draws[0], draws[1])
    assert not torch.equal(draws[0], draws[2])


@pytest.mark.parametrize(("has_val", "epochs"), [(False, 7), (True, 3)])
def test_the_last_epoch_is_kept_without_validation_or_before_min_epochs(toy, has_val, epochs):
    problem = toy.problem() if has_val else replace(toy.problem(), val=None)
    assert fit_method(problem, AlphaNetSettings(epochs=epochs)).chosen == {"epoch": epochs}


@pytest.mark.parametrize(
    "change",
    [
        {"optimizer": "sgd"},
        {"optimizer": "adam"},
        {"eps": 0.01},
        {"lr_step_epochs": 1},
        {"batch_size": 8},
        {"rho": 2},
    ],
    ids=str,
)
def test_each_training_setting_takes_effect(toy, change):
    usual, changed = (
        fit_method(toy.problem(), AlphaNetSettings(epochs=2, **c)) for c in ({}, change)
    )
    assert not torch.equal(usual.head.weight, changed.head.weight)


@pytest.mark.parametrize("rows_of_room", [0, 130, 400], ids=["streamed", "evicted", "half held"])
def test_memory_limit_and_earlier_jobs_do_not_change_a_bit(toy, rows_of_room):
    settings = AlphaNetSettings(epochs=4)
    tight = toy.problem(score_bytes=rows_of_room * 14 * 4)
    fit_method(replace(tight, seed=5), settings)
    fits = fit_method(tight, settings), fit_method(toy.problem(), settings)
    assert torch.equal(fits[0].head.weight, fits[1].head.weight)
    assert fits[0].history == fits[1].history


def test_a_loss_that_is_not_finite_is_an_error_and_never_a_best_epoch(toy):
    with pytest.raises(InputError, match="loss became"):
        fit_method(toy.problem(), AlphaNetSettings(score_scale=1e38))


@pytest.mark.parametrize("objective", ["accuracy", "balanced_accuracy", "f1_macro"])
def test_the_kept_epoch_is_best_on_the_objective_and_measures_as_the_saved_head(objective):
    problem = replace(
        Toy(2, each=[40, 2, 30, 9, 3, 20, 9, 1, 5, 7, 2, 25]).problem(), objective=objective
    )
    fit = fit_method(problem, AlphaNetSettings(epochs=10, min_epochs=1, lr=0.01))
    measure, column = {"accuracy": ("top1", "overall")}.get(objective, (objective, objective))
    figures = [row[f"val_{column}"] for row in fit.history]
    assert fit.chosen["epoch"] == figures.index(max(figures)) + 1
    saved = problem.evaluate(fit.head, problem.val)
    assert saved.accuracy[measure]["overall"] == pytest.approx(max(figures))
    assert len(fit.trials) == 10
    assert torch.equal(fit.trials[fit.chosen["epoch"] - 1], saved.predictions)
    assert torch.equal(fit.trial_head(fit.chosen["epoch"] - 1).weight, fit.head.weight)
    for index in (0, 9):
        earlier = problem.evaluate(fit.trial_head(index), problem.val)
        assert torch.equal(earlier.predictions, fit.trials[index])
    firsts = {
        max(fit.history, key=lambda row: row[c])["epoch"]
        for c in ("val_overall", "val_balanced_accuracy")
    }
    assert len(firsts) == 2


@pytest.mark.parametrize("metric", ["euclidean", "random"])
def test_classes_without_training_samples_keep_their_rows_and_are_no_neighbours(toy, metric):
    problem = without_training_samples(toy.problem(), (7, 9, 11))
    fit = fit_method(problem, AlphaNetSettings(epochs=2, k=6, metric=metric))
    changed = (fit.head.weight != problem.head.weight).any(dim=1).nonzero()[:, 0]
    assert changed.tolist() == [1, 4, 10]
    assert {*fit.neighbours[[0, 1, 3]].flatten().tolist()} == {0, 2, 3, 5, 6, 8}
    assert fit.coefficients.abs().sum(dim=1).tolist() == pytest.approx([1, 1, 0, 1])
    assert "without training samples" in fit.notes[0]


def with_base_classes(toy, count):
    return replace(toy.problem(), splits=ClassGroups(["medium"] * count + ["few"] * (12 - count)))


def test_the_default_k_shrinks_to_the_base_classes_and_the_network_still_transfers(toy):
    problem, settings = with_base_classes(toy, 3), AlphaNetSettings(epochs=2)
    fit = fit_method(problem, settings)
    assert (fit.chosen["k"], fit.notes) == (3, ["There are only 3 base classes, so k=3 is used."])
    assert torch.equal(apply_network(problem, settings, fit.network).head.weight, fit.head.weight)
    assert apply_network(toy.problem(), settings, fit.network).neighbours.shape == (4, 3)
    with pytest.raises(InputError, match="takes k=3"):
        apply_network(with_base_classes(toy, 2), settings, fit.network)
    with pytest.raises(InputError, match="k=4 is above the 3"):
        fit_method(problem, AlphaNetSettings(k=4))


@pytest.mark.parametrize("count", [0, 1, 12])
def test_where_it_cannot_apply_it_names_a_method_that_can(toy, count):
    with pytest.raises(InputError, match="method=stack"):
        fit_method(with_base_classes(toy, count), AlphaNetSettings())


def test_the_sums_for_apple_gpus_are_the_usual_ones():
    generator = torch.Generator().manual_seed(0)
    rows, weights = (torch.randn(shape, generator=generator) for shape in ((9, 5), (4, 3)))
    places = torch.randint(9, (4, 3), generator=generator)
    given = rows, places, weights
    torch.testing.assert_close(gathered_sums(*given), weighted_sums(*given))


@pytest.mark.parametrize(("base", "rare"), [(70, 230), (150, 600)])
def test_packed_and_shared_rows_give_the_plain_product_and_can_be_copied(base, rare):
    generator = torch.Generator().manual_seed(0)
    head, weight = (torch.randn(s, generator=generator) for s in ((base + rare, 600), (32, 2400)))
    members = torch.randint(base, (rare, 4), generator=generator)
    members[:, 0] = torch.arange(base, base + rare)
    weight.requires_grad_()
    expected = head[members].flatten(1) @ weight.T
    for rows in (network.Rows(head, members), network.cheapest_rows(head, members, 128)):
        assert torch.equal(rows.values, head[members].flatten(1))
        packed, as_on_a_gpu = rows(weight), copy.deepcopy(rows).double()(weight.double()).float()
        theirs = torch.autograd.grad(expected, weight, expected.sin(), retain_graph=True)
        for found in (packed, as_on_a_gpu):
            torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
            ours = torch.autograd.grad(found, weight, expected.sin())
            torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)
        assert torch.equal(copy.deepcopy(rows)(weight), packed)
        with torch.autocast("cpu"):
            rows(weight).sum().backward()
    assert isinstance(rows, network.SharedRows)


@pytest.mark.parametrize("width", [8, 2000], ids=["small", "wide enough for oneDNN"])
def test_cached_scores_ignore_autocast(width):
    rows = torch.randn(64, width, generator=torch.Generator().manual_seed(0))
    with torch.autocast("cpu"):
        found = inner_products(rows, rows)
    assert found.dtype == torch.float32
    assert torch.equal(found, inner_products(rows, rows))


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.devices = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.devices |= {arg.device.type for arg in args if isinstance(arg, torch.Tensor)}
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("room", [2**30, 0], ids=["held", "streamed"])
def test_steps_stay_on_the_device_and_never_read_a_value(toy, room):
    """Meta tensors have no values, so any host synchronisation would raise."""
    problem, settings = toy.problem(score_bytes=room), AlphaNetSettings()
    module = module_and_plain(problem, settings)[0].to("meta")
    data = build_datamodule(problem, settings.model_copy(update={"batch_size": 16}))
    data.trainer = mock.Mock(current_epoch=0, **{"strategy.root_device": torch.device("meta")})
    batches, val = iter(data.train_dataloader()), list(data.val_dataloader())
    optimizer = torch.optim.AdamW(module.parameters())
    # The first batch sends an epoch's rows to the device; streaming sends more as it goes.
    next(batches)
    batches = batches if room else list(batches)
    with Watch() as watch:
        for batch in batches:
            module.training_step(batch, 0).backward()
        with torch.no_grad():
            module.on_validation_epoch_start()
            module.validation_step(val[0], 0)
    optimizer.step()
    assert watch.devices == {"meta"}
