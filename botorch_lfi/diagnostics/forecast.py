"""The outputs that nobody measured: as the runs gave them, and as a posterior forecasts them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..data import Observation
from .tables import align, to_precision

MOST_ROWS = 12  # Of a table.
OFTEN = 0.1  # The share of the runs that may lack a forecast with no remark.


@dataclass(frozen=True)
class Unmeasured:
    """`f` numbers of each of `n` runs: first the masked outputs, and then those beyond the data.

    Attributes:
        values: `n x f`; NaN where a run gave none.
        names: Of the outputs that they are, or are a part of.
        places: For each, in its shape, the indices of its numbers. From `f` on they are measured.
    """

    values: Tensor
    names: Sequence[str]
    places: Sequence[Tensor]

    @classmethod
    def of(
        cls, seen: Observation, masked: Tensor, extras: Sequence[Mapping[str, np.ndarray]] = ()
    ) -> Unmeasured | None:
        """From the runs' `n x m` masked outputs, and any others by name; `None` if there are none.

        An output has the shape that it has most often. A run that gave another lacks it.
        """
        counts = Counter((name, x.shape) for each in extras for name, x in each.items())
        shapes = {name: shape for (name, shape), _ in counts.most_common()[::-1]}
        blocks, places, size = [masked], {}, masked.shape[-1]
        for name in dict.fromkeys(name for name, _ in counts):
            blank = np.full(shapes[name], math.nan)
            rows = [
                x if (x := each.get(name, blank)).shape == blank.shape else blank for each in extras
            ]
            blocks.append(masked.new_tensor(np.reshape(rows, (len(rows), -1))))
            places[name], size = (
                size + np.arange(blank.size).reshape(blank.shape),
                size + blank.size,
            )
        index = np.where(seen.present, size + seen.present.cumsum(), (~seen.present).cumsum()) - 1
        own = {
            n: index[at] for n, at in seen.layout.entries().items() if not seen.present[at].all()
        }
        if not (places := own | places):
            return None
        values = torch.cat(blocks, -1)
        values = values.where(values.isfinite(), math.nan)
        return cls(values, tuple(places), tuple(map(masked.new_tensor, places.values())))

    def named(self, unmeasured: Tensor, measured: Tensor) -> dict[str, Tensor]:
        """`... x f` and `... x p` numbers as outputs, each `...` by its shape."""
        whole, pairs = (
            torch.cat([unmeasured, measured], -1),
            zip(self.names, self.places, strict=True),
        )
        return {name: whole[..., at.long()] for name, at in pairs}

    def observed(self, data: Tensor) -> dict[str, Tensor]:
        """The `p` data as outputs, with NaN where there are none."""
        return self.named(torch.full_like(self.values[0], math.nan), data)

    def labels(self) -> list[str]:
        """Of the `f` numbers, such as `flux` and `cases[40]`."""
        found = {}
        for name, at in zip(self.names, self.places, strict=True):
            for label, j in zip(elements(name, at.shape), at.flatten().tolist(), strict=True):
                found[int(j)] = label
        return [found[j] for j in range(self.values.shape[-1])]

    def remarks(self) -> tuple[str, ...]:
        """On the outputs that many runs lack."""
        lacking, f = self.values.isnan().double().mean(0), self.values.shape[-1]
        shares = (float(lacking[at[at < f].long()].max()) for at in self.places)
        return tuple(
            f"{share:.0%} of the runs gave no number for {name!r}, or a part of it. Its forecast "
            "rests on the others, and is NaN if there are next to none."
            for name, share in zip(self.names, shares, strict=True)
            if share > OFTEN
        )


def elements(name: str, shape: Sequence[int]) -> list[str]:
    """The labels of an array's numbers, or of one number."""
    return [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(*shape)]


def spaced(count: int, most: int) -> list[int]:
    """Up to `most` of `count` indices, evenly apart and with both ends."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round()).astype(int).tolist()


def some_of(labels: Sequence[str], most: int) -> list[int]:
    """The indices of up to `most` labels. Lone numbers go before the elements of arrays."""
    lone = [j for j, label in enumerate(labels) if not label.endswith("]")]
    rest = [j for j, label in enumerate(labels) if label.endswith("]")]
    chosen = [lone[k] for k in spaced(len(lone), most - min(len(rest), most // 2))]
    return sorted(chosen + [rest[k] for k in spaced(len(rest), most - len(chosen))])


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Mapping[str, Tensor]):
    """For each output that is not wholly measured, `n` draws in its shape; printing gives a table.

    They have no measurement error. An array that is masked in part is given whole.

    Attributes:
        X: The `n x d` posterior draws behind them.
        draws: The same as the mapping itself.
        emulator_share: For each number, the share of its variance that is the emulator's error.
        observed: Its data; NaN where there are none.
        remarks: What a reader should know.
    """

    X: Tensor
    draws: dict[str, Tensor]
    emulator_share: dict[str, Tensor]
    observed: dict[str, Tensor]
    remarks: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Tensor:
        return self.draws[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.draws)

    def __len__(self) -> int:
        return len(self.draws)

    def __repr__(self) -> str:
        found = [
            (label, name, j)
            for name, seen in self.observed.items()
            for j, (label, x) in enumerate(
                zip(elements(name, seen.shape), seen.flatten().tolist(), strict=True)
            )
            if math.isnan(x)
        ]
        rows = [["", "mean", "sd", "5%", "50%", "95%", "emulator"]]
        for k in some_of([label for label, _, _ in found], MOST_ROWS):
            label, name, j = found[k]
            x = self[name].reshape(len(self.X), -1)[:, j]
            x = x if x.isnan().all() else x[~x.isnan()]
            values = [x.mean(), x.std(), *x.quantile(x.new_tensor([0.05, 0.5, 0.95]))]
            cells = [to_precision(float(value), float(values[1])) for value in values]
            rows.append([label, *cells, f"{float(self.emulator_share[name].flatten()[j]):.0%}"])
        shown = f" These are {len(rows) - 1} of {len(found)}." * (len(found) > MOST_ROWS)
        heading = f"Forecasts at {len(self.X)} posterior draws.{shown}"
        return "\n".join([heading, align(rows), EMULATOR, *self.remarks])


EMULATOR = (
    '"emulator" is the share of the variance that is its error, which more runs would remove.'
)
