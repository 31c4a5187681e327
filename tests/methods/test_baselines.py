import numpy as np

from alphanet_pl import correct
from tests.toy import COUNTS


def test_tau_norm_takes_the_best_tau_on_validation(toy):
    found = correct(toy.head, **toy.parts, method="tau_norm")
    features, labels = toy.parts["val"]
    heads = {
        t / 10: toy.weight / np.linalg.norm(toy.weight, axis=1, keepdims=True) ** (t / 10)
        for t in range(21)
    }
    best = max(heads, key=lambda tau: ((features @ heads[tau].T).argmax(axis=1) == labels).sum())
    assert found.metrics["chosen"] == {"tau": best}
    np.testing.assert_allclose(found.weight, heads[best], rtol=1e-5)
    assert not found.bias.any()


def test_logit_adjustment_subtracts_log_counts_up_to_a_constant(toy):
    found = correct(toy.head, **toy.parts, method="logit_adjust", tau=0.7)
    assert np.ptp(found.bias.numpy() - toy.bias + 0.7 * np.log(COUNTS)) < 1e-5


def test_ncm_is_the_published_one_for_samples_of_the_mean_length(toy):
    features, labels = toy.parts["train"]
    centre = features.mean(axis=0)
    lengths = np.linalg.norm(features - centre, axis=1, keepdims=True)
    units = (features - centre) / lengths
    centroids = np.stack([units[labels == label].mean(axis=0) for label in range(12)])
    nearest = np.linalg.norm(units[:, None] - centroids, axis=2).argmin(axis=1)
    found = correct(toy.head, **toy.parts, method="ncm")
    assert np.array_equal(found.predict(centre + units * lengths.mean()), nearest)


def test_lws_scales_each_row_and_its_bias_alike(toy):
    found = correct(toy.head, **toy.parts, method="lws")
    scales = found.bias.numpy() / toy.bias
    np.testing.assert_allclose(found.weight, toy.weight * scales[:, None], rtol=1e-5)
    assert np.ptp(scales) > 0.05
