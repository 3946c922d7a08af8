"""What comes with an installation: example models, engines and kernels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sparsenet.results.base import Result
from sparsenet.results.views.layout import render
from sparsenet.results.views.plain import plain


@dataclass(frozen=True, eq=False, repr=False)
class Examples(Result):
    """The shipped models, from `examples`.

    Attributes
    ----------
    examples
        Each model's name, and what it shows.

    Examples
    --------
    >>> sorted(sn.examples().records()[0])
    ['name', 'subject']
    """

    examples: Mapping[str, str]

    def records(self) -> list[dict[str, str]]:
        return [{"name": name, "subject": text} for name, text in self.examples.items()]


@dataclass(frozen=True)
class Engine:
    """One library. `detail` has its versions, or why it cannot be used, with a `remedy`."""

    name: str
    present: bool
    detail: str
    remedy: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Engines(Result):
    """What this installation can run on, from `engines`.

    Attributes
    ----------
    engines
        An `Engine` for each of SciPy, PETSc and SLEPc.
    cores
        How many this process may use.

    Examples
    --------
    >>> sn.engines().engines[0].present
    True
    """

    engines: tuple[Engine, ...]
    cores: int

    def records(self) -> list[dict[str, Any]]:
        return plain(self.engines)


@dataclass(frozen=True, eq=False, repr=False)
class Kernels(Result):
    """The compiled kernels, from `compile_kernels`.

    Attributes
    ----------
    folder, kernels
        Where they are kept, and how many.
    compiled, seconds
        How many of them were new, and the time that they took.

    Examples
    --------
    >>> import os
    >>> os.path.isdir(sn.compile_kernels().folder)
    True
    """

    folder: str
    kernels: int
    compiled: int
    seconds: float

    def records(self) -> list[dict[str, Any]]:
        return [plain(self)]


@render.register
def _(result: Kernels) -> str:
    return (
        f"{result.kernels} kernels are ready; {result.compiled} were compiled, in "
        f"{result.seconds:.0f} s. They are kept in\n{result.folder}"
    )


@render.register
def _(result: Examples) -> str:
    width = max(map(len, result.examples))
    lines = [f"{name:{width}}  {subject}" for name, subject in result.examples.items()]
    return "\n".join([*lines, "", "Write one out with: sparsenet examples NAME --out FILE"])


@render.register
def _(result: Engines) -> str:
    lines = [
        f"{e.name}  {'present' if e.present else 'missing'}  {e.detail}"
        + (f"\n       To get it: {e.remedy}" if e.remedy else "")
        for e in result.engines
    ]
    return "\n".join([*lines, "", f"This process may use {result.cores} of the cores."])
