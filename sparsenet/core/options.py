"""Simple options: their checks, and their names as the caller spells them."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

from sparsenet.core.errors import InputError
from sparsenet.core.names import position

# The keywords that say how to read a table.
READING = ("values", "sheet", "layout", "column", "decimal", "names")
DEFAULT_TOL = 1e-8
DEFAULT_RTOL = 1e-6
LEAST_TOL = 1e-14
MAX_ORDER = 40
MAX_COUNT = 10**9
_FLAGS = {"customer_class": "class", "constants": "set"}  # those that differ from keywords


_on_command_line = False  # not a context variable, since threads write messages too


@contextmanager
def spelt_as_flags() -> Iterator[None]:
    """While this lasts, messages are for the command line."""
    global _on_command_line
    before = _on_command_line
    _on_command_line = True
    try:
        yield
    finally:
        _on_command_line = before


def option(keyword: str, value: object = None, *, metavar: str = "") -> str:
    """For a message: `max_queue=` to a Python caller, and `--max-queue` to a command's."""
    if not _on_command_line:
        return f"{keyword}=" + ("" if value is None else repr(value))
    flag = "--" + "no-" * (value is False) + _FLAGS.get(keyword, keyword).replace("_", "-")
    return f"{flag} {metavar if isinstance(value, bool | None) else value}".rstrip()


def setting_of(name: str) -> str:
    """For a message: how to give a parameter its value."""
    pair = f"{name}=VALUE"
    return option("constants", metavar=pair) if _on_command_line else pair


def tolerance(tol: float, keyword: str = "tol") -> float:
    if not isinstance(tol, Real) or not LEAST_TOL <= float(tol) < 1:
        raise InputError(
            f"{option(keyword)}: {tol} is out of reach; double precision allows a tolerance of at "
            f"least {LEAST_TOL:g}, and it must be below 1"
        )
    return float(tol)


def choice(keyword: str, value: str, known: Iterable[str]) -> str:
    names = list(known)
    return names[position(keyword, str(value).lower(), names, option(keyword))]


def whole(value: Any, where: str, least: int = 0, most: float = MAX_COUNT) -> int:
    """`value` as an integer; text such as "1e6" counts."""
    try:
        count = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        count = math.nan
    if not (count.is_integer() and least <= count <= most):
        raise InputError(f"{where}: {value!r} is not a whole number from {least} to {most:,.0f}")
    return int(count)


def state_limit(max_states: Any) -> int:
    return whole(max_states, option("max_states"), least=1, most=2**62)


def assignments(items: Iterable[str], where: str) -> dict[str, str]:
    """{name: value} from texts of the form name=value."""
    pairs: dict[str, str] = {}
    for item in items:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{where}: cannot read {item!r}; write NAME=VALUE")
        pairs[name] = value
    return pairs


def refuse_unused(subject: str, **given: Any) -> None:
    """An option that would be ignored is a mistake."""
    for name, value in given.items():
        if value:
            raise InputError(f"{option(name)} does not apply to {subject}; remove it")
