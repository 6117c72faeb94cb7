"""What BoTorch expects of a model that is not one of its exact GPs."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor, nn

from .contract import Surrogate


class Movable(nn.Module):
    """A model that `to` moves whole. It goes first among the bases.

    It stays in float64: its covariances span more decades than float32 has digits.
    """

    def _moved(self, device: torch.device) -> None:
        """Its parameters and buffers are on a new device: what follows from them is made again."""

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        like = next(self.parameters()).new_empty(0, dtype=torch.float64)
        if (probe := fn(like)).dtype != torch.float64:
            warnings.warn(
                f"{type(self).__name__} stays in float64, since {probe.dtype} has too few digits "
                "for its covariances. It takes points of any float type.",
                stacklevel=3,
            )
            fn = partial(Tensor.to, device=probe.device)
        super()._apply(fn, *args, **kwargs)
        if probe.device != like.device:
            self._moved(probe.device)
        return self


class StandaloneModel(Movable, Model, Surrogate):
    """One model, with no batch shape, of the `n x d` points `train_X`."""

    train_X: Tensor
    objective: type = ExactMarginalLogLikelihood  # What `fit` climbs.

    def __init__(self) -> None:
        super().__init__()
        self.register_load_state_dict_post_hook(_adapt)  # A parent's loading runs only hooks.

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """As in GPyTorch."""
        return (self.train_X,)

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Mapping[str, Any], strict: bool = True, **kwargs: Any
    ) -> None:
        """Takes up what another model has learned. The data stay, and may be more than it had."""
        super().load_state_dict(state_dict, strict, **kwargs)

    def subset_output(self, idcs: list[int]) -> Model:
        """A copy that predicts these outputs."""
        return subset_of(self, idcs)

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """BoTorch's hook. Much of the fit is in closed form, so it suits only one objective."""
        if type(mll) not in (ExactMarginalLogLikelihood, self.objective):
            raise UnsupportedError(
                f"{type(self).__name__} cannot be fitted by a {type(mll).__name__}. Call "
                "model.fit(), or write a training loop of your own."
            )
        return super().custom_fit(mll, **options)


def _adapt(model: StandaloneModel, incompatible_keys: Any) -> None:
    model.adapt()


@DrawMatheronPaths.register(StandaloneModel)
def _refuse_paths(model: StandaloneModel, **options: Any) -> None:
    raise UnsupportedError(
        f"{type(model).__name__} has no pathwise draws. Use model.posterior(X).rsample()."
    )


def subset_of(model: Model, idcs: Sequence[int]) -> Model:
    """A copy that predicts these outputs. It keeps the others, since all are fitted together."""
    every = list(range(model.num_outputs))
    if not len(idcs) or any(i not in every for i in idcs):
        raise ValueError(f"idcs={idcs!r}. Pass some of the outputs 0 to {every[-1]}.")
    twin = copy.deepcopy(model)
    return twin if list(idcs) == every else OutputSubset(twin, idcs)


class OutputSubset(Model):
    """The outputs `idcs` of a `model`."""

    def __init__(self, model: Model, idcs: Sequence[int]) -> None:
        super().__init__()
        self.model, self.idcs = model, list(idcs)

    @property
    def num_outputs(self) -> int:
        return len(self.idcs)

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.batch_shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        chosen = self.idcs if output_indices is None else [self.idcs[i] for i in output_indices]
        return self.model.posterior(X, chosen, observation_noise, posterior_transform)

    def subset_output(self, idcs: list[int]) -> Model:
        return subset_of(self, idcs)
