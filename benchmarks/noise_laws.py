"""`Summaries` on noise that is far from Gaussian, beside the exact posterior.

Each seed has data of its own. The same runs are also read with one Gaussian as the noise's shape.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from harness import DRAWS, options, spread, table
from literature.model import Array
from literature.scores import covered_means
from scipy import stats

import botorch_lfi as lfi

TIMES, TRUTH = np.linspace(0, 1, 5), np.array([0.4, -0.5])
PRIOR, RUNS, FAILS = {"level": (-2, 2), "slope": (-3, 3)}, 400, 0.10
# The law of each output, given the five values of a line.
LAWS: dict[str, Callable[[Array], Any]] = {
    "small counts": lambda line: stats.poisson(np.exp(line)),
    "heavy tails": lambda line: stats.t(2, line, 0.2),
    "waiting times": lambda line: stats.gamma(2, scale=np.exp(line)),
}


class PlainGP(lfi.SummaryGP):
    """Its noise may vary with the parameters, but is no mixture."""

    def _learn_shape(self) -> None:
        self.shape.clear()


def line(theta: Array) -> Array:
    return theta[..., :1] + theta[..., 1:] * TIMES


def exact(name: str, data: Array, rng: np.random.Generator) -> Array:
    """Draws from the posterior, by weighting the prior's."""
    X = rng.uniform(*np.transpose([*PRIOR.values()]), (400_000, 2))
    law = LAWS[name](line(X))
    weights = np.exp(getattr(law, "logpmf" if name == "small counts" else "logpdf")(data).sum(-1))
    return X[rng.choice(len(X), 5 * DRAWS, p=weights / weights.sum())]


def scores(name: str, seed: int, chosen: Any) -> list[float]:
    """The total variation of the prior, one Gaussian and the default; and the last's record."""

    def simulator(theta: Array, rng: np.random.Generator) -> Array:
        return LAWS[name](line(theta)).rvs(random_state=rng)

    data = simulator(TRUTH, rng := np.random.default_rng(seed))
    reference, settings = exact(name, data, rng), {"seed": seed, "device": chosen.device}
    study = lfi.Study(PRIOR, lfi.Summaries(data), **settings)
    posterior = study.run(simulator, 40 if chosen.quick else RUNS, q=40, progress=False)
    plain = PlainGP(study.X, study.Y, data, prior=PRIOR).fit()
    samples = study.prior, lfi.SummaryPosterior(plain, PRIOR), posterior
    found = [lfi.metrics.total_variation(each.sample(DRAWS), reference) for each in samples]
    covered = covered_means(posterior.uncertainty().mean.cpu().numpy(), reference)
    return [*found, posterior.verdict.grade == "reliable", covered]


def rows(chosen: Any) -> Iterator[list[Any]]:
    for name in [*LAWS][: 1 if chosen.quick else None]:
        *errors, reliable, covered = np.transpose([scores(name, s, chosen) for s in chosen.seeds])
        counts = (errors[-1] > FAILS).sum(), reliable.sum()
        yield [
            *(name, *(spread(each, 2) for each in errors)),
            *(f"{count:.0f} of {len(reliable)}" for count in counts),
            f"{covered.sum():.0f} of {2 * len(covered)}",
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    header = "Noise", "The prior", "One Gaussian", "Default", f"Over {FAILS}", "Reliable", "Covered"
    table(header, rows(options(__doc__, seeds=5)))
