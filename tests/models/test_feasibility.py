import pytest
import torch

from botorch_lfi.models.regions.feasibility import Feasibility, find_region
from botorch_lfi.prior.box import Box

SQUARE = Box(torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64))


def chance(U, failing, at):
    return Feasibility(SQUARE, [find_region(U, failing)]).log_chance(at).exp()


@pytest.mark.parametrize("random_rate", [0.0, 0.1])
@pytest.mark.parametrize(
    "depth",
    [lambda U: U.sum(-1) - 1.2, lambda U: 0.25 - (U - 0.5).norm(dim=-1)],
    ids=["line", "disc"],
)
def test_a_region_is_found_among_random_mishaps(depth, random_rate):
    U, new = torch.rand(2, 200, 2, dtype=torch.float64)
    p = chance(U, (depth(U) > 0) | (torch.rand(200) < random_rate), new)
    assert p[depth(new) > 0.1].max() < 0.05
    assert p[depth(new) < -0.1].mean() > 0.97


def test_a_gradual_chance_is_learned():
    U, new = torch.rand(2, 400, 2, dtype=torch.float64)
    p = chance(U, torch.rand(400) < U[:, 0], new)
    assert (p - (1 - new[:, 0])).abs().mean() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.05, 0.3])
def test_random_mishaps_claim_no_region(rate):
    found = [find_region(torch.rand(120, 3).double(), torch.rand(120) < rate) for _ in range(10)]
    assert found == [None] * 10


def test_points_that_have_closed_in_on_a_speck_of_the_box():
    near, far = 0.3 + 1e-10 * torch.randn(60, 2).double(), torch.rand(20, 2).double()
    region = find_region(torch.cat([near, far]), torch.arange(80) >= 60)
    assert (region.latent(near)[0] > 0).all()
