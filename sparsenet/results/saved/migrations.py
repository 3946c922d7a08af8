"""The keys that the results of release 0.1.0 lack, and what stands in for them."""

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
