"""The Unified Markov Binary format: a tar archive with a JSON index and little-endian arrays."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array, Floats
from sparsenet.core.names import listing
from sparsenet.io import files
from sparsenet.io.formats.rewards import unnamed
from sparsenet.io.formats.triplets import Triplets

Members = Mapping[str, bytearray]
_TIMES = {"discrete": "discrete", "stochastic": "continuous"}


def read(members: Members, triplets: Triplets) -> None:
    with files.decoding("UMB"):
        index = json.loads(members["index.json"])
        system = index["transition-system"]
        if index.get("format-version", 1) != 1:
            raise InputError(f"is UMB version {index['format-version']!r}; only 1 can be read")
        if system["#players"] or system["time"] not in _TIMES:
            raise InputError(
                "is a nondeterministic model, not a Markov chain; export a CTMC or DTMC"
            )
        triplets.size = int(system["#states"])
        triplets.has_loops = True
        triplets.kind = _TIMES[system["time"]]
        acting, *branches = _transitions(members, system, triplets)
        triplets.check_size()
        annotations = index.get("annotations") or {}
        _labels(members, annotations.get("aps") or {}, triplets)
        _rewards(members, annotations.get("rewards") or {}, acting, branches, triplets)
        _variables(members, (index.get("valuations") or {}).get("states") or {}, triplets)
        others = sorted(set(annotations) - {"aps", "rewards"})
        if others:
            triplets.notes.append(f"the annotations {listing(others)} were not used")


def _transitions(members: Members, system: Mapping[str, Any], triplets: Triplets) -> list[Array]:
    """Add the transitions. Returns the states that have a choice, then from, to and value.

    The file holds probabilities even in continuous time, so those are multiplied by the exit rates.
    """
    size = triplets.size
    count = int(system["#branches"])
    targets = _array(members, "branch-to-target.bin", "<u8", count)
    values = _reals(members, "branch-to-probability.bin", system["branch-probability-type"], count)
    branches = _lengths(members, "choice-to-branches.bin", int(system["#choices"]), count)
    choices = _lengths(members, "state-to-choices.bin", size, len(branches))
    if choices.max(initial=0) > 1:
        raise InputError("has a state with several choices: a nondeterministic model, not a chain")
    if targets.max(initial=0) >= size:
        raise InputError(f"a branch leads past its {size:,} states; write it again")
    sources = np.repeat(np.flatnonzero(choices), branches)
    if triplets.kind == "continuous":
        exits = _reals(members, "state-to-exit-rate.bin", system["exit-rate-type"], size)
        with np.errstate(all="ignore"):
            values = values * exits[sources]
    triplets.add(sources, targets, values)
    return [np.flatnonzero(choices), sources, targets.astype(np.int64), values]


def _labels(members: Members, declared: Mapping[str, Any], triplets: Triplets) -> None:
    sets = {"init": "state-is-initial.bin"}
    for key, about in declared.items():
        sets.setdefault(str(about.get("alias") or key), f"annotations/aps/{key}/states/values.bin")
    for name, member in sets.items():
        if member in members:
            bits = np.unpackbits(np.frombuffer(members[member], np.uint8), bitorder="little")
            triplets.label(name, np.flatnonzero(bits[: triplets.size]))


def _rewards(
    members: Members,
    declared: Mapping[str, Any],
    acting: Array,
    branches: list[Array],
    triplets: Triplets,
) -> None:
    sizes = {"states": triplets.size, "choices": len(acting), "branches": len(branches[0])}
    for key, about in declared.items():
        name = str(about.get("alias", key))
        draft = triplets.reward(name or unnamed(int("reward" in triplets.rewards)))
        paths = {part: f"annotations/rewards/{key}/{part}/values.bin" for part in sizes}
        found = {
            part: _reals(members, path, about["type"], sizes[part])
            for part, path in paths.items()
            if path in members
        }
        if set(about.get("applies-to", ())) - set(found) or "num-probabilities" in about:
            triplets.notes.append(f"a part of the reward {name!r} has no values, and counts as 0")
        draft.state = found.get("states")
        if "choices" in found:
            draft.action = np.bincount(acting, found["choices"], triplets.size).astype(float)
        if "branches" in found:
            draft.add(branches[0], branches[1], found["branches"], branches[2])


def _variables(members: Members, declared: Mapping[str, Any], triplets: Triplets) -> None:
    """Read the states' variables. Each state has a record of bit fields, lowest bit first."""
    classes = declared.get("classes") or []
    data = members.get("valuations/states/valuations.bin")
    if not (classes and data):
        return
    fields = classes[0]["variables"]
    kinds = [field.get("type", {}).get("type", "uint") for field in fields]
    widths = [field.get("padding") or field["type"].get("size", 1) for field in fields]
    has_optional = any(field.get("is-optional") for field in fields)
    is_plain = len(classes) == 1 and set(kinds) <= {"bool", "int", "uint"} and not has_optional
    if not is_plain or 8 * len(data) != sum(widths) * triplets.size or max(widths) > 64:
        triplets.notes.append("the states' variables are not all plain integers, and were not used")
        return
    records = np.frombuffer(data, np.uint8).reshape(triplets.size, -1)
    at = 0
    for field, kind, width in zip(fields, kinds, widths, strict=True):
        value = np.zeros(triplets.size, np.int64)
        for k in range(width):
            bit = (records[:, (at + k) // 8] >> (at + k) % 8 & 1).astype(np.int64) << k
            value += -bit if kind == "int" and k == width - 1 else bit
        if "name" in field:
            triplets.variable(str(field["name"]), value + float(field.get("offset") or 0))
        at += width


def _array(members: Members, name: str, dtype: str, count: int) -> Array:
    if name not in members or len(members[name]) != count * np.dtype(dtype).itemsize:
        raise InputError(f"{name} does not have the {count:,} values of the index; write it again")
    return np.frombuffer(members[name], dtype)


def _lengths(members: Members, name: str, count: int, total: int) -> Array:
    """The lengths of `count` runs, from their offsets. The file omits those if every
    length is 1."""
    if name not in members and count == total:
        return np.ones(count, np.int64)
    offsets = _array(members, name, "<i8", count + 1)
    if offsets[0] != 0 or offsets[-1] != total or (offsets[1:] < offsets[:-1]).any():
        raise InputError(f"the offsets of {name} are out of order; write it again")
    return np.diff(offsets)


def _reals(members: Members, name: str, declared: Mapping[str, Any], count: int) -> Floats:
    """An array of doubles, integers or rationals, as doubles."""
    kind = declared["type"]
    size = declared.get("size", 128 if kind == "rational" else 64)
    if kind in ("double", "int", "uint") and size == 64:
        return _array(members, name, {"double": "<f8", "int": "<i8"}.get(kind, "<u8"), count) * 1.0
    if kind != "rational" or size % 128 or size <= 0:
        what = "an interval model, not one chain" if "interval" in kind else "not supported"
        raise InputError(f"values of type {kind!r}, size {size}, are {what}; export doubles")
    # A signed numerator, then a denominator, each in 64-bit limbs.
    limbs = _array(members, name, "<u8", count * size // 64).reshape(count, 2, size // 128).copy()
    is_negative = limbs[:, 0, -1] >= 2**63
    limbs[is_negative, 0] = ~limbs[is_negative, 0]
    with np.errstate(all="ignore"):
        above, below = np.ldexp(limbs * 1.0, 64 * np.arange(limbs.shape[2])).sum(axis=2).T
        return np.where(is_negative, -above - 1, above) / below
