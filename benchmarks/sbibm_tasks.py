"""Tasks of Lueckmann et al. (2021): our simulators, with sbibm's observations and references.

Install the data with `pip install --no-deps sbibm`; none of its code is imported.
"""

import importlib.util
from pathlib import Path

import numpy as np
import torch
from scipy import integrate, special
from torch.distributions import LogNormal, MultivariateNormal, Normal

import botorch_lfi as lfi
from botorch_lfi.problems import Problem
from botorch_lfi.problems.problem import Array, Rng

BUDGETS = {
    "two_moons": 300,
    "gaussian_mixture": 300,
    "sir": 200,
    "gaussian_linear": 500,
    "gaussian_linear_uniform": 500,
    "bernoulli_glm": 1000,
    "lotka_volterra": 1000,
    "slcp": 1000,
}


def files(task: str) -> Path:
    """Where sbibm keeps a task's data."""
    spec = importlib.util.find_spec("sbibm")
    if spec is None or spec.origin is None:
        raise SystemExit("This benchmark reads sbibm's data. Run: pip install --no-deps sbibm")
    return Path(spec.origin).parent / "tasks" / task / "files"


def load(task: str, observation: int) -> Problem:
    """The task with one of its ten observations."""
    folder = files(task) / f"num_observation_{observation}"
    observed, reference = (
        np.loadtxt(folder / name, delimiter=",", skiprows=1)
        for name in ("observation.csv", "reference_posterior_samples.csv.bz2")
    )
    prior, simulator = globals()[task]()
    return Problem(
        task,
        prior,
        simulator,
        lambda: lfi.Summaries(observed),
        BUDGETS[task],
        lambda _: reference,
        observed,
    )


def sir() -> tuple:
    """An epidemic in a million people, of whom 1,000 are tested every 17 days."""

    def simulator(theta: Array, rng: Rng) -> Array:
        (beta, gamma), dt = theta.tolist(), 0.5

        def slope(state: complex) -> complex:  # The susceptible and infected shares, as one number.
            new = beta * state.real * state.imag
            return complex(-new, new - gamma * state.imag)

        path = [complex(1 - 1e-6, 1e-6)]
        for _ in range(9 * 34):
            k1 = slope(state := path[-1])
            k2 = slope(state + dt / 2 * k1)
            k3 = slope(state + dt / 2 * k2)
            path.append(state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + dt * k3)))
        return rng.binomial(1000, np.imag(path[::34]).clip(0, 1))

    return {"beta": LogNormal(np.log(0.4), 0.5), "gamma": LogNormal(np.log(0.125), 0.2)}, simulator


def gaussian_linear_uniform() -> tuple:
    """Ten parameters, each seen once with a noise variance of 0.1."""
    return [(-1, 1)] * 10, lambda theta, rng: rng.normal(theta, 0.1**0.5)


def gaussian_linear() -> tuple:
    """The same, under a Gaussian prior as wide as the noise."""
    return [Normal(0.0, 0.1**0.5)] * 10, gaussian_linear_uniform()[1]


def gaussian_mixture() -> tuple:
    """Two parameters, seen with a noise that is ten times smaller half of the time."""

    def simulator(theta: Array, rng: Rng) -> Array:
        return theta + 0.1 ** rng.integers(2) * rng.standard_normal(2)

    return [(-10, 10)] * 2, simulator


def slcp() -> tuple:
    """Four points in the plane. Two parameters are their mean, and three their covariance."""

    def simulator(theta: Array, rng: Rng) -> Array:
        first, second = rng.standard_normal((2, 4))
        second = np.tanh(theta[4]) * first + second / np.cosh(theta[4])
        points = theta[:2] + theta[2:4] ** 2 * np.column_stack([first, second])
        return points.ravel() + 1e-3 * rng.standard_normal(8)

    return [(-3, 3)] * 5, simulator


def lotka_volterra() -> tuple:
    """Prey and predators, each counted ten times with an error of 10%."""

    def simulator(theta: Array, rng: Rng) -> Array:
        birth, predation, death, feeding = theta

        def growth(logs: Array, _: float) -> list[float]:
            prey, predators = np.exp(logs)
            return [birth - predation * predators, feeding * prey - death]

        logs = integrate.odeint(growth, [np.log(30), 0], np.linspace(0, 18.9, 10), mxstep=5000)
        return np.exp(logs.T.ravel()).clip(1e-10, 1e4) * np.exp(0.1 * rng.standard_normal(20))

    return [LogNormal(-0.125, 0.5), LogNormal(-3.0, 0.5)] * 2, simulator


def bernoulli_glm() -> tuple:
    """100 spikes from an offset and a smooth filter of nine taps; the summaries are sufficient."""
    design = (
        torch.load(files("bernoulli_glm") / "design_matrix.pt", weights_only=True).double().numpy()
    )
    difference = np.eye(9) - np.eye(9, k=-1)
    roughness = difference @ difference + np.diag(np.sqrt(np.arange(9) / 9))
    precision = torch.block_diag(torch.tensor([[0.5]]), torch.tensor(roughness.T @ roughness))

    def simulator(theta: Array, rng: Rng) -> Array:
        return (rng.random(len(design)) < special.expit(design @ theta)) @ design

    return MultivariateNormal(torch.zeros(10).double(), precision_matrix=precision), simulator


def two_moons() -> tuple:
    """A thin half circle, shifted by a fold of the parameters."""

    def simulator(theta: Array, rng: Rng) -> Array:
        angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
        shift = np.array([-abs(theta.sum()), theta[1] - theta[0]]) / 2**0.5
        return radius * np.array([np.cos(angle), np.sin(angle)]) + np.array([0.25, 0]) + shift

    return [(-1, 1)] * 2, simulator
