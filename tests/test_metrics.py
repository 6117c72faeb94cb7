import numpy as np
import pytest
from scipy import stats

from botorch_lfi import metrics


def test_shifted_gaussians_have_their_known_distances():
    a, b = np.random.default_rng(0).normal(size=(2, 40_000, 1))
    assert metrics.total_variation(a + 1, b) == pytest.approx(
        2 * stats.norm.cdf(0.5) - 1, abs=0.015
    )
    assert metrics.kl_divergence(a + 1, b) == pytest.approx(0.5, abs=0.03)
    assert metrics.wasserstein(a + 1, b) == pytest.approx(1, abs=0.03)
    assert metrics.total_variation(a, b) < 0.02


def test_kl_is_from_the_reference():
    a, b = np.random.default_rng(0).normal(size=(2, 40_000))
    assert metrics.kl_divergence(2 * a, b) == pytest.approx(np.log(2) - 3 / 8, abs=0.03)


def test_wasserstein_in_two_dimensions_is_the_length_of_a_shift():
    a = np.random.default_rng(0).normal(size=(300, 2))
    assert metrics.wasserstein(a + np.array([3, 4]), a[::-1].copy()) == pytest.approx(5)


def test_sets_of_different_widths_are_refused():
    with pytest.raises(ValueError, match=r"reference has shape \(5, 3\)"):
        metrics.total_variation(np.zeros((5, 2)), np.zeros((5, 3)))
