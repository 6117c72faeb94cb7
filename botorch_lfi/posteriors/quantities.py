"""What follows from a posterior's draws with no run: forecasts, and functions of the parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data import to_array
from ..diagnostics.forecast import Forecast, Unmeasured, elements, some_of
from ..diagnostics.summary import Summary
from ..diagnostics.uncertainty import DensityDraws, Uncertainty
from ..diagnostics.verdict import Diagnostics
from ..models.multioutput.implied import ImpliedPredictor
from ..prior import Prior
from ..run.arguments import Arguments
from ..sampling.mcmc import Chains, convergence

Derived = Mapping[str, Callable[..., Any]]
AT_ONCE = 256  # Draws. Each needs all the outputs.
MOST_SUMMARISED = 2000  # Numbers in a summary. `forecast()` has them all.


@dataclass(frozen=True)
class Forecaster:
    """Emulates the `f` outputs that nobody measured.

    Attributes:
        unmeasured: As the runs gave them.
        emulators: Sets of their columns, each with its predictor.
        measured: The predictor of the `p` others.
    """

    unmeasured: Unmeasured
    emulators: Sequence[tuple[Tensor, ImpliedPredictor]]
    measured: ImpliedPredictor

    def predict(self, X: Tensor) -> Tensor:
        """`m x d -> m x f`."""
        return self._gathered(X, ImpliedPredictor.predict)

    @torch.no_grad()
    def forecast(self, X: Tensor, points: Tensor) -> Forecast:
        """At `n x d` draws, which the model sees as `points`."""
        named, measured, drawn, errors = self.unmeasured.named, self.measured, [], []
        for x in points.split(AT_ONCE):
            both = self._gathered(x, ImpliedPredictor.sample), measured.sample(x)
            drawn.append(named(*both))
            errors.append(named(both[0] - self.predict(x), both[1] - measured.predict(x)))
        draws = {name: torch.cat([part[name] for part in drawn]) for name in drawn[0]}
        shares = {n: _share(torch.cat([part[n] for part in errors]), draws[n]) for n in draws}
        observed = self.unmeasured.observed(measured.link.observed)
        return Forecast(X, draws, shares, observed, self.unmeasured.remarks())

    @torch.no_grad()
    def summary(self, draws: Tensor, densities: DensityDraws) -> Summary | None:
        """From `chains x n x d` draws, as the model sees them; `None` if no run gave any."""
        labels, known = (
            self.unmeasured.labels(),
            [j for at, _ in self.emulators for j in at.tolist()],
        )
        if not (known := sorted(known)):
            return None
        chosen = [known[k] for k in some_of([labels[j] for j in known], MOST_SUMMARISED)]

        def at(X: Tensor, emulate: Callable[[ImpliedPredictor, Tensor], Tensor]) -> Tensor:
            return torch.cat([self._gathered(x, emulate)[:, chosen] for x in X.split(AT_ONCE)])

        values = at(X := draws.flatten(0, 1), ImpliedPredictor.sample)
        shares = _share(values - at(X, ImpliedPredictor.predict), values)
        # The runs that tested the emulator rule out a bias only so far.
        tests = min(len(each.standardised_misses) for _, each in self.emulators)
        densities = replace(densities, X=at(densities.X, ImpliedPredictor.predict))
        names, values = [labels[j] for j in chosen], values.unflatten(0, draws.shape[:2])
        table = _tabled(names, values, densities, shares / tests)
        return replace(table, emulator_share=shares, notes=self.unmeasured.remarks())

    def _gathered(self, X: Tensor, emulate: Callable[[ImpliedPredictor, Tensor], Tensor]) -> Tensor:
        found = X.new_full((len(X), self.unmeasured.values.shape[-1]), math.nan)
        for columns, predictor in self.emulators:
            found = found.index_copy(1, columns, emulate(predictor, X))
        return found


def _share(errors: Tensor, draws: Tensor) -> Tensor:
    variance = (draws - draws.mean(0)).square().mean(0)
    return (errors.square().mean(0) / variance).where(variance != 0, 0.0).clamp_max(1)


def derive_all(derived: Derived, prior: Prior, X: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Each function's name, and its values at `n x d` points. It is called as a simulator is."""
    if not isinstance(derived, Mapping) or not all(map(callable, derived.values())):
        raise TypeError(
            f"derived={derived!r:.60}. Pass functions of the parameters by name, as in "
            "{'ratio': lambda a, b: a / b}."
        )
    points = prior.complete(X).cpu().numpy()
    for name, function in derived.items():
        if not isinstance(name, str) or name in prior.places:
            raise ValueError(
                f"derived has the name {name!r}. Give it a text that no parameter has."
            )
        arguments = Arguments.of(function, prior.places, prior.meanings, [*prior.places])
        calls = (arguments(x, k) for k, x in enumerate(points))
        with np.errstate(all="ignore"):
            values = [function(*positional, **named) for positional, named in calls]
        array = to_array(values, f"What derived[{name!r}] returns")
        yield name, X.new_tensor(array[:, 0] if array.shape[1:] == (1,) else array)


def derived_summary(
    derived: Derived, prior: Prior, draws: Tensor, densities: DensityDraws
) -> Summary:
    """From `chains x n x d` draws."""
    X, names, columns = draws.flatten(0, 1), [], []
    for name, values in derive_all(derived, prior, torch.cat([X, densities.X])):
        names += elements(name, values.shape[1:])
        columns.append(values := values.reshape(len(values), -1))
        for k in (~values[: len(X)].isfinite()).any(-1).nonzero()[:1, 0].tolist():
            raise ValueError(
                f"derived[{name!r}] is {values[k].tolist()!r:.60} at {X[k].tolist()!r:.80}. Return "
                "finite numbers wherever the posterior has mass."
            )
    values, others = torch.cat(columns, -1).tensor_split([len(X)])
    densities = replace(densities, X=others.where(others.isfinite(), values.median(0).values))
    return _tabled(names, values.unflatten(0, draws.shape[:2]), densities, 0.0)


def _tabled(
    names: list[str], values: Tensor, densities: DensityDraws, bias: Tensor | float
) -> Summary:
    """Of `chains x n x k` values, whose means may be off by a further `bias`, in variances."""
    chains = Chains(values, *convergence(values), tuple(names))
    uncertainty = Uncertainty.of(densities, values.flatten(0, 1), 1 / (1 / chains.ess + bias))
    return replace(Summary.of(chains, uncertainty, None, Diagnostics()), verdict=None)
