"""Brings the JSON of an older saved posterior up to the present version."""

from typing import Any

import numpy as np

Record = dict[str, Any]
_LAST_LAYER = "stack.last.distribution."
_RENAMED = {  # In the state of a `SummaryGP`, by version 3.
    "log_lengthscale": "covar_module.raw_lengthscale",
    "log_trend": "covar_module.log_trend",
    "log_slack": "likelihood.noise_covar.log_slack",
    "centre": "mean_module.constant",
}


def upgraded(record: Record) -> Record:
    """The same posterior, in the present version of the format."""
    if record["version"] == 1:
        record = record | {"version": 2, "model": _model_from_1(record["model"])}
        failed = record.pop("mishaps")
        record["failed"] = failed and failed | {"class": "FailedEvaluations"}
    if record["version"] < 3:
        record = record | {"model": _model_from_2(record["model"])}
    if record["version"] < 4:
        # Its data have no `groups`, and so one error level; its model took a choice's own spacing.
        record = record | {"even": False, "model": _model_from_3(record["model"])}
    return record | {"version": 4}


def _model_from_1(model: Record) -> Record:
    """The exact GPs of version 1 worked in the search box, and had their kernel built in."""
    state = model["state"]
    if "log_noise" in state and "covar_module.log_amplitude" in state:
        state = {
            key.replace("covar_module.", "covar_module.base_kernel."): value
            for key, value in state.items()
        }
    if f"{_LAST_LAYER}natural_mat" in state:
        state = _with_moments(state)
    if "recipe" not in model:
        return model | {"state": state, "log_prior": None}
    name, arguments = model["recipe"]["class"], dict(model["recipe"]["arguments"])
    log_prior = arguments.pop("log_prior", None)
    if name in ("LogLikelihoodGP", "DiscrepancyGP"):
        box = {key: state[f"input_transform.{key}"] for key in ("bounds", "logarithmic")}
        arguments["input_transform"] = {"class": "Box", "arguments": box}
    recipe = {"class": name, "arguments": arguments}
    return {"recipe": recipe, "state": state, "log_prior": log_prior}


def _model_from_2(model: Record) -> Record:
    """A `SummaryGP` had fewer parts. Those that its state lacks stay as a new model has them."""
    if "log_ratio" not in model["state"]:
        return model
    state = {_RENAMED.get(name, name): value for name, value in model["state"].items()}
    for name in ("box.bounds", "box.logarithmic"):
        state.setdefault(f"frame.{name}", state[name])
    return model | {"state": state, "partial": True}


def _model_from_3(model: Record) -> Record:
    """A `PredictionGP` widened no likelihood, and its kernel had no curves and a fitted metric."""
    if not {"bends", "log_nugget"} <= (state := dict(model["state"])).keys():
        return model
    state["doubt"] = _tensor(0.0)
    for stem in ("covar_module.", "covar_module.base_kernel."):
        if f"{stem}tilt" not in state:
            continue
        tilt, logs = (_array(state.pop(stem + name)) for name in ("tilt", "raw_lengthscale"))
        metric, d = (np.eye(len(tilt)) + tilt) / np.exp(logs).T, len(tilt)
        parts = {"metric": metric, "plane": metric, "shares": np.zeros(d), "raw_lengthscale": [[0]]}
        state |= {stem + name: _tensor(value) for name, value in parts.items()}
    return model | {"state": state, "partial": True}


def _array(stored: Record) -> np.ndarray:
    return np.reshape(stored["tensor"], stored["shape"])


def _tensor(value: Any) -> Record:
    return {"tensor": np.ravel(value).tolist(), "shape": list(np.shape(value)), "boolean": False}


def _with_moments(state: Record) -> Record:
    """The deep GP of version 1 kept its last layer in natural parameters."""
    state = dict(state)
    vector, matrix = (state.pop(f"{_LAST_LAYER}natural_{name}") for name in ("vec", "mat"))
    covariance = np.linalg.inv(-2 * np.reshape(matrix["tensor"], matrix["shape"][1:]))
    mean, root = covariance @ vector["tensor"], np.linalg.cholesky((covariance + covariance.T) / 2)
    return state | {
        f"{_LAST_LAYER}variational_mean": vector | {"tensor": mean.tolist()},
        f"{_LAST_LAYER}chol_variational_covar": matrix | {"tensor": root.flatten().tolist()},
    }
