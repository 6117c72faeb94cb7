import numpy as np
import pytest
import torch
from scipy import integrate, special

from botorch_lfi.numerics.special import log_owens_t_difference


def ours(*arguments):
    return log_owens_t_difference(*torch.tensor(arguments, dtype=torch.float64)).item()


@pytest.mark.parametrize("h", [0, 0.3, -2, 4])
@pytest.mark.parametrize(("lower", "upper"), [(0, 1), (0.01, 0.2), (0.4, 0.9)])
def test_against_scipys_owens_t(h, lower, upper):
    expected = special.owens_t(h, upper) - special.owens_t(h, lower)
    assert ours(h, lower, upper - lower) == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize("h", [6, -10, 25, 40, 300])
@pytest.mark.parametrize(("lower", "width"), [(0, 1), (0.05, 0.9), (0.7, 0.3), (0.999, 1e-12)])
def test_far_in_the_tail_against_adaptive_quadrature(h, lower, width):
    def integrand(t):
        return np.exp(-h * h * t * (2 * lower + t) / 2) / (1 + (lower + t) ** 2)

    breaks = width * np.logspace(-6, -0.1, 12)
    area = integrate.quad(integrand, 0, width, points=breaks, epsabs=0)[0]
    expected = np.log(area / (2 * np.pi)) - h * h * (1 + lower**2) / 2
    assert ours(h, lower, width) == pytest.approx(expected, abs=1e-6)


def test_gradients():
    rows = [[0.0, 0.5, 0.2], [3.0, 0.1, 0.8], [-40.0, 0.3, 0.5]]
    X = torch.tensor(rows, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda X: log_owens_t_difference(*X.T), X)
