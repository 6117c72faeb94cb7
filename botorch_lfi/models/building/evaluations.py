"""What an exact GP knows of its evaluations, apart from where they are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...inputs import as_variances


@dataclass(frozen=True, eq=False)
class Evaluations:
    """`n` values in the user's units, their noise variances if known, and the log prior there."""

    values: Tensor
    variances: Tensor | None
    log_prior: Tensor

    @classmethod
    def of(cls, values: Tensor, Yvar: Any, log_prior: Tensor) -> Evaluations:
        """With the variances as a user gives them: one each, one for all, or `None`."""
        if Yvar is not None:
            Yvar = as_variances(Yvar, len(values), "train_Yvar", values.device).detach()
        return cls(values, Yvar, log_prior)

    def __add__(self, more: Evaluations) -> Evaluations:
        variances = self.variances
        if variances is not None:
            variances = torch.cat([variances, more.variances_or_zeros])
        values = torch.cat([self.values, more.values])
        return Evaluations(values, variances, torch.cat([self.log_prior, more.log_prior]))

    @property
    def variances_or_zeros(self) -> Tensor:
        return torch.zeros_like(self.values) if self.variances is None else self.variances

    def variances_for(self, n: int) -> Tensor | None:
        """Those that `n` evaluations take over when they replace these."""
        if self.variances is None or n == len(self.values):
            return self.variances
        if (self.variances != self.variances[0]).any():
            raise RuntimeError(
                f"The model has variances for {len(self.variances)} points, and was given {n}. "
                "Build a new model, with train_Yvar for them all."
            )
        return self.variances[0]
