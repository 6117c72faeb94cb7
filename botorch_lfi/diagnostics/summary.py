"""A posterior as a table."""

from __future__ import annotations

import html
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..sampling.mcmc import Chains
from .chances import Chances
from .checks import failing
from .forecast import EMULATOR, some_of
from .informed import MANY, Informed
from .tables import align, to_precision
from .uncertainty import Uncertainty
from .verdict import Diagnostics, Verdict

IMPOSSIBLE = "impossible"  # The cause of a value that rules its point out. It is no failure.
MOST_ROWS = 12  # Of a parameter's levels, the likeliest; or of many parameters, the most informed.


@dataclass(frozen=True)
class FailedEvaluations:
    """The evaluations that gave the model no value: `n x d` points and their `n` causes."""

    X: Tensor
    causes: tuple[str, ...]

    def beside(self, draws: Tensor) -> Counter[str]:
        """How many of each kind are within a posterior standard deviation of some draw."""
        spread = draws.std(0) * math.sqrt(draws.shape[-1] / 2)
        # cdist expands the squares, so points that are far from zero would lose their gaps.
        near = torch.cdist((self.X - draws[0]) / spread, (draws - draws[0]) / spread).amin(-1) < 1
        return Counter(cause for cause, hit in zip(self.causes, near.tolist(), strict=True) if hit)


@dataclass(frozen=True, repr=False)
class Summary:
    """Estimates for `d` parameters; printing it gives a table.

    Attributes:
        names: The parameters.
        mean: `d` posterior means.
        sd: `d` posterior standard deviations.
        quantiles: `3 x d`, at 5%, 50% and 95%.
        mean_interval: `2 x d` limits, at 90%, of what unlimited evaluations would make the means.
        sd_interval: The same for the standard deviations.
        r_hat: `d` split R-hat values of the chains.
        ess: `d` effective sample sizes.
        failures: How many evaluations gave no finite value, by cause.
        warnings: What a reader of the table should know.
        verdict: How far to believe the table.
        notes: What is worth knowing, but no fault.
        chances: For each discrete parameter, its levels' probabilities with their 90% ranges.
        informed: What the data inform. With over 20 parameters, the table shows only the first.
        derived: The same estimates for any functions of the parameters.
        forecasts: The same for the outputs that have no data, or for 2,000 of them.
        emulator_share: In `forecasts`, the share of each variance that is the emulator's error.
    """

    names: tuple[str, ...]
    mean: Tensor
    sd: Tensor
    quantiles: Tensor
    mean_interval: Tensor
    sd_interval: Tensor
    r_hat: Tensor
    ess: Tensor
    failures: dict[str, int]
    warnings: tuple[str, ...]
    verdict: Verdict | None = None
    notes: tuple[str, ...] = ()
    chances: dict[str, Chances] = field(default_factory=dict)
    informed: Informed | None = None
    derived: Summary | None = None
    forecasts: Summary | None = None
    emulator_share: Tensor | None = None
    _whole: bool = False

    @classmethod
    def of(
        cls,
        chains: Chains,
        uncertainty: Uncertainty,
        failed: FailedEvaluations | None,
        diagnostics: Diagnostics,
        chances: dict[str, Chances] | None = None,
        informed: Informed | None = None,
    ) -> Summary:
        draws = uncertainty.draws
        quantiles = draws.quantile(shares := draws.new_tensor([0.05, 0.5, 0.95]), dim=0)
        for j in map(chains.names.index, chances or ()):
            quantiles[:, j] = draws[:, j].quantile(shares, interpolation="nearest")
        failures, warnings = dict(Counter(failed.causes if failed else ())), failing(diagnostics)
        notes = tuple(str(check) for check in diagnostics if check.note)
        near = failed.beside(chains.draws.flatten(0, 1)) if failed else Counter()
        if impossible := near.pop(IMPOSSIBLE, 0):
            notes += (
                f"The posterior borders on parameters that cannot match the data ({impossible} "
                "evaluations), where it has no mass.",
            )
        if near:
            warnings += (
                f"Some failed evaluations lie in or beside the posterior ({_counts(near)}). "
                "Look at study.failures: the posterior has no mass where the simulator raises or "
                "gives NaN or infinity, and is extrapolated where it times out or crashes.",
            )
        moments = draws.mean(0), draws.std(0), quantiles, uncertainty.mean, uncertainty.sd
        remarks = failures, warnings, diagnostics.verdict, notes, chances or {}
        return cls(chains.names, *moments, chains.r_hat, chains.ess, *remarks, informed=informed)

    @property
    def probabilities(self) -> dict[str, dict[Any, float]]:
        """For each discrete parameter, the probability of each of its values."""
        return {name: chances.by_value() for name, chances in self.chances.items()}

    def __repr__(self) -> str:
        return self._text(self._rows())

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        def table(rows: list[list[str]]) -> str:
            body = "".join(line(row, "td") for row in rows[1:])
            return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"

        above, below = (
            "".join(f"<p>{html.escape(text)}</p>" for text in texts)
            for texts in (self._heading(), self._notes())
        )
        return above + "".join(map(table, self._tables(self._rows()))) + below

    def in_full(self) -> Summary:
        """The same, with a row for every parameter in its table."""
        return replace(self, _whole=True)

    def beside(self, reference: Any) -> str:
        """The moments beside those of `n x d` reference draws."""
        header, *rows = (row[:5] for row in self.in_full()._rows())
        for row, draws, sd in zip(rows, reference.T, self.sd.tolist(), strict=True):
            row += [to_precision(draws.mean(), sd), to_precision(draws.std(), sd)]
        return self.in_full()._text([[*header, "ref. mean", "ref. sd"], *rows])

    def _text(self, rows: list[list[str]]) -> str:
        return "\n".join([*self._heading(), *map(align, self._tables(rows)), *self._notes()])

    def _tables(self, moments: list[list[str]]) -> list[list[list[str]]]:
        """The moments of the parameters that are quantities, and the discrete ones' levels."""
        rows, kinds = [["", "probability", "90% range"]], set()
        for name, chances in self.chances.items():
            if chances.levels.texts or not chances.levels.ordered:
                kinds.add(name)
            likeliest = chances.probabilities.argsort(descending=True, stable=True)[:MOST_ROWS]
            labels, cells = (
                chances.labels,
                torch.cat([chances.probabilities[None], chances.interval]),
            )
            for k in sorted(likeliest.tolist()):
                chance, *ends = (f"{x:.3f}" for x in cells[:, k].tolist())
                rows.append([f"{name} = {labels[k]}", chance, " to ".join(ends)])
        moments = [moments[0], *(row for row in moments[1:] if row[0] not in kinds)]
        others = {"derived": self.derived, "forecast": self.forecasts}
        tables = [each._titled(title, self._whole) for title, each in others.items() if each]
        return [table for table in (moments, rows, *tables) if len(table) > 1]

    def _titled(self, title: str, whole: bool) -> list[list[str]]:
        """Its rows, as those of another summary's quantities."""
        chosen = range(len(self.names)) if whole else some_of(self.names, MOST_ROWS)
        header, *rows = self._rows([self.names[j] for j in chosen])
        if self.emulator_share is not None:
            header.append("emulator")
            for row, share in zip(rows, self.emulator_share[[*chosen]].tolist(), strict=True):
                row.append(f"{share:.0%}")
        count = f"{len(rows)} of {len(self.names)}"
        return [
            [title if len(rows) == len(self.names) else f"{title} ({count})", *header[1:]],
            *rows,
        ]

    def _heading(self) -> list[str]:
        informed = self.informed if len(self.names) > MANY else None
        return [str(part) for part in (self.verdict, informed) if part is not None]

    def _shown(self) -> tuple[str, ...]:
        if self._whole or self.informed is None or len(self.names) <= MANY:
            return self.names
        return self.informed.order[:MOST_ROWS]

    def _notes(self) -> list[str]:
        lines = ["A 90% range says where more evaluations could move the estimate on its left."]
        if hidden := len(self.names) - len(self._shown()):
            lines.append(f"The data say less of the other {hidden}; .in_full() lists them too.")
        lines += [EMULATOR] if self.forecasts else []
        if self.failures:
            lines.append(f"Evaluations with no finite value: {_counts(self.failures)}.")
        notes = *self.notes, *(self.forecasts.notes if self.forecasts else ())
        heading = "".join(self._heading())
        lines += [f"Warning: {text}" for text in self.warnings if text not in heading]
        return lines + [f"Note: {text}" for text in notes]

    def _rows(self, names: Sequence[str] = ()) -> list[list[str]]:
        rows = [["", "mean", "90% range", "sd", "90% range", "5%", "50%", "95%", "r_hat", "ess"]]
        for name in names or self._shown():
            i = self.names.index(name)
            parts = self.mean[None], self.mean_interval, self.sd[None], self.sd_interval
            sd = float(self.sd[i])
            if name in self.chances:  # All the draws may be one level, which leaves no width.
                numbers = self.chances[name].numbers
                sd = max(sd, min((b - a for a, b in pairwise(numbers)), default=1.0))
            digits = partial(to_precision, sd=sd)
            cells = [" to ".join(map(digits, part[:, i].tolist())) for part in parts]
            cells += map(digits, self.quantiles[:, i].tolist())
            rows.append([name, *cells, f"{self.r_hat[i]:.2f}", f"{self.ess[i]:.0f}"])
        return rows


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {cause}" for cause, count in counts.items())
