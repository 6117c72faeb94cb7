"""What every posterior offers: its verdict, its summary, its plots and its files."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from ..diagnostics import checks
from ..diagnostics.axes import Labels
from ..diagnostics.calibration import Calibration
from ..diagnostics.chances import chances_of
from ..diagnostics.corner import Layer, corner
from ..diagnostics.predictive import Predictive
from ..diagnostics.summary import Summary
from ..diagnostics.uncertainty import DensityDraws
from ..diagnostics.verdict import Check, Diagnostics, Verdict
from ..inputs import optional
from ..numerics.seeding import derive, seeded
from ..numerics.threads import threads_for
from ..storage import saving
from .density import Provenance
from .export import inference_data, joined
from .uncertain import UncertainDensity

__all__ = ["Posterior", "Provenance"]

MOST_EMULATED = 2e7  # Numbers in an export. Long outputs are emulated at only some of the draws.


class Posterior(UncertainDensity):
    """A density over the parameters that never calls the simulator.

    It holds the model as it was when it was built.

    Args:
        model: A fitted model.
        prior: Whatever `Prior` accepts.
    """

    sign = 1.0  # -1 if the model's low values are the likely ones.
    to_explore = "Run on with design=Greedy(exploration=0.5)."

    def __init__(self, model: Model, prior: Any) -> None:
        super().__init__(model, prior)
        self._model_record = saving.model_record(model, self.predictor)

    @property
    def verdict(self) -> Verdict:
        """Whether it is reliable, rough or unreliable; the main reason; and what to do next."""
        return self.diagnostics().verdict

    def summary(self) -> Summary:
        """The verdict, and a table of the estimates with their computational uncertainty."""
        failed = self.provenance.failed
        chances = chances_of(self.prior, self._chains, self.density_draws)
        summary = Summary.of(self._chains, self.uncertainty(), failed, self.diagnostics(), chances)
        return self._about_declared_turn(summary)

    def diagnostics(self) -> Diagnostics:
        """The verdict, and every check with its finding and a remedy."""
        found = self.checks_on(self.density_draws)
        evaluated, failed = self.predictor.train_X, self.provenance.failed
        tried = evaluated if failed is None else torch.cat([evaluated, failed.X])
        usual = self.prior.sample(1024, seed=0)
        explored = checks.explored(usual, tried, self.to_explore)
        limits = checks.clear_of_limits(self._draws, usual, self.prior)
        return checks.in_order([*found, checks.mixed(self._chains), *limits, explored])

    def checks_on(self, densities: DensityDraws) -> Diagnostics:
        """All the checks that can find it unreliable. They need no chains."""
        track, draws, claimed = self.provenance.track, self.particles.X, densities.claimed
        with threads_for(self.predictor.size), torch.no_grad():
            found = [
                checks.inside(draws, self.prior),
                *track.checks,
                *self._route_checks(),
                checks.calibrated(self._nearby[1], claimed),
                *([checks.foreseen(track, claimed)] if track.forecasts else []),
                *([checks.stable(track)] if track.held_out else []),
                checks.precise(densities.relative),
            ]
            if not track.named("halves"):  # They show directly whether a gap in the runs matters.
                found.append(checks.supported(draws, self.predictor.train_X))
        return checks.in_order(found)

    def plot(
        self, truth: Any = None, *, parameters: Sequence[str] | None = None, labels: Labels = None
    ) -> Any:
        r"""A corner plot with uncertainty bands and the evaluations, as a matplotlib figure.

        Args:
            truth: `d` parameters to mark, or a dict of some.
            parameters: The names of those to show, in order; by default all.
            labels: Mathtext for the axes, such as `{"rate": r"$\lambda$"}`; or one for each.
        """
        return corner([self.layer()], truth, parameters, labels)

    def layer(self, label: str = "posterior") -> Layer:
        """What a corner plot shows of it."""
        chances = chances_of(self.prior, self._chains, self.density_draws)
        return Layer(self.prior, self.uncertainty(), chances, self.predictor.train_X, label)

    def predictive(self, n: int = 1000, *, seed: int | None = None) -> Predictive:
        """Data that the model emulates at `n` posterior draws, with no run.

        `Study.predictive` runs the simulator instead, and so does not rest on the model.
        """
        X = self.sample(n, seed=seed)
        with seeded(derive(self.provenance.seed, self._calls if seed is None else seed, 9)):
            found = self._predictive(X)
        if found is None:
            raise TypeError(
                f"A {type(self).__name__} keeps no summaries to emulate. Simulate them, with "
                "study.predictive(simulator); or use a posterior of Summaries or Predictions."
            )
        return found

    def calibration(self) -> Calibration:
        """Whether held-out runs, taken as the data, get posteriors that cover their parameters.

        It needs no new run. Each run is left out of the model's mean, but not of its
        hyperparameters.
        """
        seed = derive(self.provenance.seed, 0, 10)
        with threads_for(self.predictor.size), seeded(seed), torch.no_grad():
            return Calibration.of(*self._held_out_likelihoods(), self.prior)

    def measured(self, Y: Tensor, X: Tensor) -> Tensor | None:
        """`m x p` outputs at `m x d` points, with any measurement error; `None` if it cannot."""
        return Y

    def _predictive(self, X: Tensor) -> Predictive | None:
        return None

    def _held_out_likelihoods(self) -> tuple[Tensor, Tensor, Tensor]:
        """The first three arguments of `Calibration.of`."""
        raise TypeError(
            f"A {type(self).__name__} knows the likelihood of the observed data alone, so no run "
            "can stand in for them. If the simulator returns summaries, the posterior of "
            "Summaries(observed) can be checked, but that says nothing of this one."
        )

    def to_pandas(self, n: int = 4000, *, seed: int | None = None) -> Any:
        """The draws of `sample` as a table, with a column for each parameter, fixed ones too."""
        return optional("pandas", "export").DataFrame(self.prior.columns(self.sample(n, seed=seed)))

    def to_arviz(
        self,
        *,
        rename: Mapping[str, str] | None = None,
        chains: int | None = None,
        predictive: Predictive | None = None,
    ) -> Any:
        """The draws behind `summary` for ArviZ, with the prior's, the data, and predictive draws.

        The verdict and the checks are in `posterior.attrs`.

        Args:
            rename: New names for any of the parameters, such as one that ArviZ cannot hold.
            chains: Joins the sampler's 256 short chains into so many. ArviZ's plots of traces and
                ranks need a few long ones, such as 4.
            predictive: From `Study.predictive`. By default the data are emulated at each draw, if
                the model is of the outputs.
        """
        optional("arviz", "export")
        if predictive is not None and not isinstance(predictive, Predictive):
            raise TypeError(f"predictive={predictive!r:.60}. Pass study.predictive(simulator).")
        own = self._in_declared_turn(self._chains)
        own = own if chains is None else joined(own, chains)
        draws, outputs = own.draws.flatten(0, 1), self.model.num_outputs
        with seeded(derive(self.provenance.seed, 0, 9)):
            stride = math.ceil(len(draws) * outputs / MOST_EMULATED)
            predictive = predictive or self._predictive(draws[::stride])
            usual = self.prior.unturned().sample(len(draws))
        return inference_data(own, self.prior, usual, predictive, self.diagnostics(), rename)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the posterior as JSON, for `load_posterior`."""
        record = {
            "kind": type(self).__name__,
            "options": self._options(),
            "estimate": getattr(self, "_estimate", "").removeprefix("_log_"),
            "model": self._model_record,
        }
        saving.write(path, record | saving.prior_record(self.prior) | self.provenance.record())

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments after the model and the prior."""
        return {}

    def _route_checks(self) -> list[Check]:
        """The checks of whether this route suits the simulator."""
        return []

    def forecast_errors(self, earlier: Self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Tensor:
        """`2 x k`: by how many nats `earlier` missed these new results, and how many it claimed.

        It covers those that matter to either posterior; none, unless they are log-likelihoods.
        """
        return X.new_zeros(2, 0)

    def contradicted_by(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> tuple[Tensor, Tensor]:
        """Which of `n` new results are far from its forecasts, and of which it was sure."""
        predictor = self.predictor
        mean, variance = predictor.moments(X)
        noise = predictor.noise(X).mean(0) if Yvar is None else Yvar[:, 0]
        # A discrepancy has no unit, so there a slight miss is a tenth of the values' spread.
        slight = checks.SLIGHT if self.sign > 0 else predictor.targets.std() / 10
        misses = (predictor.warp(Y[:, 0]) - mean).abs()
        against = misses > (checks.CONTRADICTS * (variance + noise).sqrt()).clamp_min(slight)
        return against, variance < noise + slight**2

    def cautious(self) -> Self:
        """The same, with no mass where its model only guesses."""
        return self

    def checked(self) -> tuple[Self, tuple[str, ...]]:
        """The posterior that a study hands over, and what it warns of."""
        return self, ()

    def _about_declared_turn(self, summary: Summary) -> Summary:
        """An angle's mean lies in the user's turn. Its quantiles stay beside it, past any seam."""
        turns = self.prior.unturned().wrap(summary.mean) - summary.mean
        moved = {
            key: getattr(summary, key) + turns for key in ("mean", "mean_interval", "quantiles")
        }
        return replace(summary, **moved)
