import pytest
import torch
from torch.nn import functional

from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Shard
from alphanet_pl.core.storage import HeadStorage


def draw(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def after_layer_norm(rows, seed):
    gain, shift = 1 + 0.2 * draw(16, seed=8), 0.3 + 0.2 * draw(16, seed=9)
    return functional.layer_norm(draw(rows, 16, seed=seed), [16], gain, shift)


def without_bias(train, **options):
    features = Features([Shard(train.numpy(), "train")])
    return HeadStorage.for_layer(options.pop("dtype", torch.float32), False, features, **options)


@pytest.mark.parametrize("classes", [2, 5])
def test_after_a_layer_norm_the_weight_holds_the_bias(classes):
    head, new = Head(draw(classes, 16), 3 * draw(classes, seed=1)), after_layer_norm(50, seed=2)
    stored = without_bias(after_layer_norm(200, seed=1), single_logit=classes == 2).store(head)
    assert not stored.bias.any()
    assert stored.weight[0].any() == (classes > 2)
    torch.testing.assert_close(
        stored.scores(new).softmax(1), head.scores(new).softmax(1), atol=1e-4, rtol=0
    )


def test_centred_features_cannot_hold_a_bias_even_where_they_outnumber_the_rows():
    head = Head(draw(3, 300), draw(3))
    storage = without_bias(draw(100, 300))
    assert not storage.holds_bias
    assert storage.store(head) is head


def test_half_precision_is_rounded_after_the_fold():
    storage = without_bias(after_layer_norm(200, seed=1), dtype=torch.bfloat16)
    head = Head(draw(5, 16), draw(5))
    weight = storage.store(head).weight
    assert torch.equal(weight, weight.bfloat16().float())
    assert len(storage.describe(head)) == 2
