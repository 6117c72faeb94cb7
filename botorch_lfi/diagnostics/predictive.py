"""Data as a posterior predicts them, beside those that were observed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from .forecast import Forecast
from .tables import align, to_precision

MOST_ROWS = 12  # Of the table: the summaries that are furthest out.


@dataclass(frozen=True, repr=False)
class Predictive:
    """`n` draws from the posterior predictive of `p` summaries; printing it gives a table.

    Attributes:
        X: `n x d` draws from the posterior.
        Y: `n x p` data, one set for each.
        observed: The `p` observed values.
        names: Theirs.
        source: "simulated" if the simulator was run at `X`; "emulated" if the model stood in.
        complete: False if `Y` lacks the measurement error, since the likelihood cannot draw it.
        failed: How many more simulations gave no finite output.
        forecast: The outputs that have no data, at the same draws.
    """

    X: Tensor
    Y: Tensor
    observed: Tensor
    names: tuple[str, ...]
    source: Literal["simulated", "emulated"]
    complete: bool = True
    failed: int = 0
    forecast: Forecast | None = None

    @property
    def below(self) -> Tensor:
        """The `p` shares of the draws that lie under the observed values. A tie counts as half."""
        return (1 + (self.observed - self.Y).sign().mean(0)) / 2

    @property
    def label(self) -> str:
        """What the draws are."""
        return f"{len(self.Y)} {self.source} runs" + ("" if self.complete else ", with no error")

    def __repr__(self) -> str:
        below, Y = self.below, self.Y
        outside, p = int(((below - 0.5).abs() > 0.45).sum()), len(below)
        lines = [
            f"{self.label} at posterior draws: {outside} of {p} observed values lie outside their "
            "central 90%."
        ]
        rows = [["", "observed", "5%", "50%", "95%", "share below"]]
        for j in (below - 0.5).abs().topk(min(p, MOST_ROWS)).indices.sort().values.tolist():
            values = self.observed[j], *Y[:, j].quantile(Y.new_tensor([0.05, 0.5, 0.95]))
            spread = float(values[3] - values[1]) / 3 or float(values[0].abs()) or 1.0
            cells = [to_precision(float(value), spread) for value in values]
            rows.append([self.names[j], *cells, f"{float(below[j]):.3f}"])
        lines.append(align(rows))
        if p > MOST_ROWS:
            lines.append(f"These are the {MOST_ROWS} that lie furthest out.")
        if self.failed:
            lines.append(f"{self.failed} more simulations gave no finite output.")
        return "\n".join([*lines, repr(self.forecast)] if self.forecast else lines)
