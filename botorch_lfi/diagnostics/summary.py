"""A posterior as a table."""

from __future__ import annotations

import html
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..sampling.mcmc import Chains
from .uncertainty import Uncertainty


@dataclass(frozen=True)
class FailedEvaluations:
    """The evaluations that gave the model no value: `n x d` points and their `n` causes."""

    X: Tensor
    causes: tuple[str, ...]

    def beside(self, draws: Tensor) -> Counter[str]:
        """How many of each kind are within a posterior standard deviation of some draw."""
        spread = draws.std(0) * math.sqrt(draws.shape[-1] / 2)
        near = torch.cdist(self.X / spread, draws / spread).amin(-1) < 1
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

    @classmethod
    def of(
        cls,
        chains: Chains,
        uncertainty: Uncertainty,
        failed: FailedEvaluations | None,
        warnings: Sequence[str],
    ) -> Summary:
        draws = chains.draws.flatten(0, 1)
        quantiles = draws.quantile(draws.new_tensor([0.05, 0.5, 0.95]), dim=0)
        failures, notes = dict(Counter(failed.causes if failed else ())), list(warnings)
        if failed and (near := failed.beside(draws)):
            notes.append(
                f"Some failed evaluations lie in or beside the posterior ({_counts(near)}). "
                "Look at study.failures: the posterior has no mass where the simulator raises or "
                "gives NaN or infinity, and is extrapolated where it times out or crashes."
            )
        moments = draws.mean(0), draws.std(0), quantiles, uncertainty.mean, uncertainty.sd
        return cls(chains.names, *moments, chains.r_hat, chains.ess, failures, tuple(notes))

    def __repr__(self) -> str:
        return self._text(self._rows())

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        header, *rows = self._rows()
        body = "".join(line(row, "td") for row in rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>{notes}"

    def beside(self, reference: Any) -> str:
        """The moments beside those of `n x d` reference draws."""
        header, *rows = (row[:5] for row in self._rows())
        for row, draws, sd in zip(rows, reference.T, self.sd.tolist(), strict=True):
            row += [to_precision(draws.mean(), sd), to_precision(draws.std(), sd)]
        return self._text([[*header, "ref. mean", "ref. sd"], *rows])

    def _text(self, rows: list[list[str]]) -> str:
        return "\n".join([align(rows), *self._notes()])

    def _notes(self) -> list[str]:
        lines = ["A 90% range says where more evaluations could move the estimate on its left."]
        if self.failures:
            lines.append(f"Evaluations with no finite value: {_counts(self.failures)}.")
        return lines + [f"Warning: {note}" for note in self.warnings]

    def _rows(self) -> list[list[str]]:
        rows = [["", "mean", "90% range", "sd", "90% range", "5%", "50%", "95%", "r_hat", "ess"]]
        for i, name in enumerate(self.names):
            parts = self.mean[None], self.mean_interval, self.sd[None], self.sd_interval
            digits = partial(to_precision, sd=float(self.sd[i]))
            cells = [" to ".join(map(digits, part[:, i].tolist())) for part in parts]
            cells += map(digits, self.quantiles[:, i].tolist())
            rows.append([name, *cells, f"{self.r_hat[i]:.2f}", f"{self.ess[i]:.0f}"])
        return rows


def to_precision(value: float, sd: float) -> str:
    """`value` with the digits that are needed to resolve a hundredth of `sd`."""
    if not (sd > 0 and math.isfinite(sd) and math.isfinite(value)):
        return f"{value:.4g}"
    place = math.floor(math.log10(sd)) - 2
    if -7 <= place <= 3:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{math.floor(math.log10(max(abs(value), sd))) - place}e}"


def align(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells as text: names flush left, numbers flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    )


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {cause}" for cause, count in counts.items())
