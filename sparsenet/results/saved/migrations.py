"""The keys that the results of earlier releases lack, and what stands in for them."""

import math
from typing import Any

_NO_PROOF = {"method": None, "reason": "the release that saved it made none"}
_TIMES = ("mean_time", "relaxation_time")  # a null in these can only be infinite


def migrated(data: dict[str, Any]) -> dict[str, Any]:
    """The data of a result that has no provenance, with the keys that one has today."""
    if "attempts" in data:
        data = {"proof": _NO_PROOF, "intervals": {}, **data}
    if "reward_error" in data and "labels" in data:
        data = {"label_errors": {}, **data}
    if "reduced_generator" in data:
        relative = data["accuracy"]["relative"]
        rates = {name: relative * rate for name, rate in data["rates"].items()}
        data["errors"] = {"rates": rates, "environment": {"each": relative}, **data["errors"]}
    if "by_environment" not in data and "environment" in (data.get("errors") or ()):
        errors = data["errors"]["environment"]
        errors |= dict.fromkeys(data["environment"], errors["each"])
    if "by_environment" in data and "accuracy" in data:
        for part in (data, *data["times"]):
            part["errors"] = _errors_of_moments(part, data["accuracy"]["relative"])
    if "fluid" in data and "accuracy" in data:
        for part in (data, *data["times"]):
            part["errors"] = _errors_of_limit(part, data["accuracy"]["relative"])
    if "version" in data:  # the record of an export
        origin = {key: data.get(key) for key in ("version", "model", "parameters")}
        options = {"max_queue": data["max_queue"]} if "max_queue" in data else {}
        data["provenance"] = {**origin, "function": "export", "options": options}
    for key in _TIMES:
        if data.get(key, 0) is None:
            data[key] = math.inf
    for share, time in (data.get("percentiles") or {}).items():
        data["percentiles"][share] = math.inf if time is None else time
    for key in ("solution", "start"):
        if data.get(key):
            data[key] = migrated(data[key])
    for key in ("times", "starts"):
        if key in data:
            data[key] = [migrated(part) for part in data[key]]
    return data


def _errors_of_moments(data: dict[str, Any], relative: float) -> dict[str, Any]:
    """The errors of exact moments, from the few that were saved and the `relative` error of the
    rest."""
    saved = data["errors"]
    keys = ("queues", "environment", "rates", "measures", "loss", "loss_by_entry", "integrals")
    errors = {key: _times(relative, data.get(key)) for key in keys}
    for name, own in errors["queues"].items():
        own |= {"variance": saved["variance"][name], "central": saved["central"][name]}
    errors["measures"] |= saved.get("measures", {})
    greatest = max(error or 0.0 for error in saved["variance"].values())
    errors |= {"covariance": greatest, "lagged_covariance": greatest}
    return saved | errors


def _errors_of_limit(data: dict[str, Any], relative: float) -> dict[str, Any]:
    """The errors of a Gaussian limit, from that `relative` to the greatest entry of a matrix."""
    errors = {key: _times(relative, data.get(key)) for key in ("fluid", "rates", "counts")}
    for key in ("covariance", "diffusion", "drift"):
        errors[key] = relative * max(abs(x or 0.0) for row in data.get(key) or [[0]] for x in row)
    of_part = dict.fromkeys(("covariance", "lagged_covariance"), errors["covariance"])
    return errors | of_part | {"parts": dict.fromkeys(data.get("parts") or (), of_part)}


def _times(factor: float, tree: Any) -> Any:
    """Nested tables and lists, with the magnitude of each number multiplied by a factor."""
    if isinstance(tree, dict):
        return {key: _times(factor, item) for key, item in tree.items()}
    if isinstance(tree, list):
        return [_times(factor, item) for item in tree]
    return None if tree is None else factor * abs(tree)
