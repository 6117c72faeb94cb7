"""From a prior as a user writes it to its blocks. What is in doubt is refused."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch import distributions as D

from ..data import float_type, shown, to_array
from ..numerics.seeding import seeded
from .blocks import (
    DENSITIES,
    NO_BOX,
    SAMPLERS,
    Block,
    Counted,
    Flat,
    HostBlock,
    Listed,
    TorchBlock,
    method_of,
)
from .bounds import as_bounds, require_resolved
from .discrete import Choice
from .torch_laws import mapped

MOST_LISTED = 1000  # A distribution with no more levels becomes a table, which needs no host.
LOWER_WORDS = {"low", "lower", "lo", "lb", "min"}  # By which a table of bounds is told its way up.
TRIED = 4096  # Draws that take a step: enough to see a spread that is wrong by a half.
MOST_EMPTY = 0.01  # The share of draws that may have no density, from rounding at an edge.
# A drift counts if it is this many standard errors, which chance does not reach, and of this size
# in the draws' quantiles, which rounding does not.
SURE, LEAST_DRIFT = 6.0, 0.004


def entries_of(spec: Any) -> dict[str, Any] | list[Any] | None:
    """An entry for each parameter, named or not; or `None` if it is one joint distribution."""
    if hasattr(spec, "iloc"):
        spec = dict(spec.items()) if spec.ndim == 1 else _table_of_bounds(spec)
    if isinstance(spec, tuple) and hasattr(spec, "_asdict"):
        spec = spec._asdict()
    if isinstance(spec, Mapping):
        if len(entries := {str(name): entry for name, entry in spec.items()}) < len(spec):
            raise ValueError(f"The prior has the names {shown(list(spec))}. Make them different.")
        return entries
    if not isinstance(spec, list | tuple):
        return None
    if isinstance(spec, tuple) and len(spec) == 2 and all(map(np.isscalar, spec)):
        return [spec]
    if len(spec) != 2 or not all(map(_is_row, spec)):
        return list(spec)
    rows = [to_array(row, "The prior").tolist() for row in spec]
    if all(len(row) == 2 for row in rows):
        raise ValueError(
            f"The prior {rows} could be read in two ways. For a (low, high) pair per parameter "
            f"write {[tuple(row) for row in rows]}; for a row of lower bounds and a row of "
            f"upper bounds write torch.tensor({rows})."
        )
    return None


def joint_block(spec: Any) -> Block | float:
    """Of two rows of bounds, or of one distribution."""
    if isinstance(spec, Tensor | np.ndarray | list | tuple):
        return Flat(as_bounds(spec))
    return block_of(spec, "the parameters")


def block_of(spec: Any, name: str) -> Block | float:
    """The distribution that an entry stands for, or the number at which it fixes `name`."""
    if isinstance(spec, Tensor | np.ndarray) and math.prod(spec.shape) == 1:
        spec = spec.item()
    if isinstance(spec, Real) and not isinstance(spec, bool) and math.isfinite(spec):
        if isinstance(spec, Integral) and int(float(spec)) != int(spec):
            raise ValueError(
                f"The prior fixes {name} at {spec}, which in float64 is {float(spec):.0f}. Give "
                "the number to the simulator in another way, as by functools.partial."
            )
        return int(spec) if isinstance(spec, Integral) else float(spec)
    stock = getattr(stats, str(getattr(spec, "name", "")), None) is spec
    if isinstance(spec, stats.rv_continuous | stats.rv_discrete) and not (spec.numargs or stock):
        spec = spec.freeze()  # A histogram, a table, or a user's subclass.
    if isinstance(spec, type) or (callable(spec) and hasattr(spec, "rvs")):
        raise TypeError(
            f"The prior of {name} is a family of distributions, {spec!r:.60}. Call it with its "
            "parameters, as in Normal(0.0, 1.0) or scipy.stats.norm(0, 1)."
        )
    try:
        return _block(spec)
    except Exception as error:
        raise ValueError(f"The prior of {name}, {spec!r:.60}, cannot be used. {error}") from error


def require_agreement(
    log_prob: Callable[[Tensor], Tensor], draws: Tensor, names: Sequence[str]
) -> None:
    """Refuses a density that its `n x d` draws do not follow. Nothing later would show that.

    A Metropolis step leaves a distribution unchanged only if it is the one that the density
    describes, whatever its constant. So no function of the draws may change on average.
    """
    half, limit = min(len(draws) // 2, TRIED), "give its limits as support, or in bounds="
    X, ordered = draws[:half], draws[half : 2 * half].T.sort().values.contiguous()
    rows = torch.arange(half, device=X.device)
    moving = rows[:, None] % len(names) == rows[: len(names)]
    Y = X + moving * (ordered[:, 3 * half // 4] - ordered[:, half // 4]) * torch.randn_like(X)
    try:
        here, there = log_prob(X), log_prob(Y)
    except Exception as error:
        raise ValueError(
            f"At or beside its own draws, the prior's density raised {error!r:.200}. It must take "
            f"n points and give n values; if it ends somewhere, {limit}."
        ) from error
    if (empty := ~(here > -math.inf)).double().mean() > MOST_EMPTY:
        raise ValueError(
            f"The prior's log density is -inf or NaN at {empty.double().mean():.0%} of its own "
            f"draws, such as {X[empty][0].tolist()}. Make its sampler and its density agree."
        )
    before, after = (torch.searchsorted(ordered, Z.T.contiguous()).T.to(X) / half for Z in (X, Y))
    changes = torch.stack([after - before, (2 * after - 1).abs() - (2 * before - 1).abs()])
    flows = changes * (there - here).nan_to_num(-math.inf).clamp_max(0).exp()[:, None]
    total = flows.sum(1).abs()
    sure = ((total > SURE * flows.norm(dim=1)) & (total > LEAST_DRIFT * moving.sum(0))).any(0)
    if drifting := [name for name, hit in zip(names, sure.tolist(), strict=True) if hit]:
        raise ValueError(
            f"The prior's draws of {shown(drifting)} do not follow its density. Make the two "
            f"agree; if the draws end where the density goes on, {limit}."
        )


def _block(spec: Any) -> Block | float:
    if isinstance(spec, range):
        rising = spec if spec.step > 0 else spec[::-1]
        return Counted(rising) if len(spec) > MOST_LISTED else Listed(Choice(rising, ordered=True))
    if isinstance(spec, Choice):
        return Listed(spec)
    if isinstance(spec, list | tuple | Tensor | np.ndarray):
        return _from_list(spec)
    table = getattr(spec, "dist", spec)
    if hasattr(table, "xk"):  # scipy's `rv_discrete(values=...)`.
        return _listed(table.xk + (spec.support()[0] - table.xk.min()), table.pk, ordered=True)
    if not (method_of(spec, SAMPLERS) and method_of(spec, DENSITIES)):
        raise TypeError(
            "Pass a (low, high) tuple; a finite number; a torch, pyro or scipy distribution; "
            "lfi.Choice([...]); or an object with sample and log_prob methods."
        )
    if type(spec) is type(stats.multivariate_normal()) and spec.dim > 1:
        # Finite differences would cost a density for each of a field's cells.
        mean, covariance = (torch.tensor(x, device="cpu") for x in (spec.mean, spec.cov))
        spec = D.MultivariateNormal(mean, covariance)
    with seeded(0):
        block = TorchBlock(spec) if isinstance(spec, D.Distribution) else HostBlock(spec)
    X = block.trial.cpu().numpy()
    if not block.is_discrete:
        _require_digits(spec, block, X)
        if (X[0] == X).all() and X.shape[1] == 1:
            return float(X[0, 0])
        _require_density(X, block.trusted)
    block.take_support()
    if block.levels and (levels := block.levels[0]) and levels.most - levels.least < MOST_LISTED:
        numbers = block.support.new_tensor(levels.between(-math.inf, math.inf))
        weights = block.log_prob(numbers[:, None]).softmax(0)
        ordered = not isinstance(spec, D.Categorical | D.Bernoulli)
        table = _listed(numbers.long().cpu().numpy(), weights.cpu().numpy(), ordered)
        return table.to(block.support.device)
    return block


def _from_list(items: Any) -> Block | float:
    """Two numbers are bounds. Strings, or `False` and `True`, are choices."""
    values = items.tolist() if isinstance(items, Tensor | np.ndarray) else list(items)
    if values and all(isinstance(x, str) for x in values) and _are_bounds(values):
        raise ValueError(
            f"It could be read in two ways. Write {tuple(map(float, values))} for a range, or "
            f"lfi.Choice({values}) for a choice of texts."
        )
    if any(isinstance(x, str | bool | np.bool_) for x in values):
        return Listed(Choice(values))
    if len(values) == 1:
        return block_of(values[0], "a parameter")
    if len(values) != 2:
        raise TypeError(f"Pass a (low, high) tuple for a range, or lfi.Choice({values!r:.60}).")
    return Flat(as_bounds(items))


def _are_bounds(texts: list[str]) -> bool:
    try:
        return len([float(text) for text in texts]) == 2
    except ValueError:
        return False


def _listed(numbers: np.ndarray, weights: np.ndarray, ordered: bool) -> Listed:
    if np.isnan(weights).any():
        raise ValueError("Its probabilities are NaN. Check its parameters.")
    return Listed(Choice(numbers[weights > 0].tolist(), weights[weights > 0].tolist(), ordered))


def _require_density(X: np.ndarray, trusted: bool) -> None:
    """Refuses `n x k` draws that no density on a box could describe."""
    if (same := (X[0] == X).all(0)).any():
        raise ValueError(
            f"Its column {same.argmax()} never varies. To fix a parameter, list a prior for each "
            "one, and give that one a number."
        )
    if not trusted and any((x % 1 == 0).all() and len(set(x)) < 0.9 * len(x) for x in X.T):
        raise ValueError("It is discrete. Call its log density logpmf, or use lfi.Choice.")
    if X.shape[1] > 1 and np.abs(X.sum(1) - 1).max() <= min(1e-6, 1e-3 * np.ptp(X, axis=0).max()):
        raise ValueError(NO_BOX)


def _require_digits(spec: Any, block: TorchBlock | HostBlock, X: np.ndarray) -> None:
    """Refuses a distribution that is too narrow for its float type to hold its centre."""
    if not np.isfinite(X).all():
        return
    low, centre, high = np.quantile(X, [0.25, 0.5, 0.75], axis=0)
    if isinstance(block, HostBlock):
        kind = float_type([block.raw, getattr(spec, "args", ()), getattr(spec, "kwds", {})])
        steps = np.finfo(kind).eps * np.abs(centre)
    else:
        # Only some of its tensors place it, so it is drawn again with each a step further.
        tensors: list[Tensor] = []

        def nudged(x: Tensor) -> Tensor:
            tensors.append(x)
            return x.double() * (1 + torch.finfo(x.dtype).eps) if x.is_floating_point() else x

        with seeded(0):
            moved = TorchBlock(mapped(spec, nudged)).trial.cpu().numpy()
        kind, steps = float_type(tensors), np.abs(np.median(moved - X, 0))
    # Draws that rounding may have made all equal are taken to have the width 1.
    widths = np.where((high > low) | (kind == np.float64), high - low, 1.0)
    for place, step, width in zip(centre, steps, widths, strict=True):
        require_resolved("It", kind, place, step, width)


def _table_of_bounds(table: Any) -> dict[str, Any]:
    """Its parameters are its rows or its columns."""
    row, column = (str(axis[0]).casefold() in LOWER_WORDS for axis in table.axes)
    by_rows = len(table) != 2 or column
    if table.shape == (2, 2) and not (row or column) and isinstance(table.index[0], str):
        raise ValueError(
            f"The prior is a table that could be read in two ways: its parameters may be "
            f"{list(table.index)} or {list(table.columns)}. Pass a dict of (low, high)."
        )
    return {name: ends.to_numpy() for name, ends in (table.T if by_rows else table).items()}


def _is_row(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return value.ndim == 1
    return isinstance(value, list) and all(
        isinstance(x, Real) and not isinstance(x, bool) for x in value
    )
