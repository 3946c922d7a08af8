"""The module paths of earlier releases, for the programs and the pickles that name them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that is gone, and those that now have its names. All are within sparsenet.
MOVED = {
    "analysis.comparison": ["results.validation"],
    "analysis.figures": ["results.moments"],
    "chains": [],
    "chains.poisson": ["analysis.poisson"],
    "chains.stationary": ["results.chain"],
    "checks": ["results.validation"],
    "gallery": ["inputs.gallery"],
    "generators.lattice": ["generators.states.lattice"],
    "generators.program": ["generators.expressions.program"],
    "generators.schema": ["generators.kinds.schema"],
    "installation": ["analysis.installation", "results.installation"],
    "matrices": ["core.chain"],
    "modelfile": ["inputs.modelfile"],
    "solvers.methods": ["core.attempt"],
    "steady": ["analysis.generator"],
    "theory.joint": ["results.joint"],
    "validation": ["analysis.validation"],
}
_PREFIX = "sparsenet."


class _Finder:
    """Makes a module for an old path, with the names of those that took its place."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        old = name.removeprefix(_PREFIX)
        is_moved = name.startswith(_PREFIX) and old in MOVED
        return ModuleSpec(name, self, is_package=not MOVED[old]) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default will do. Python's base classes, which say so, are slow to import."""

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix(_PREFIX)]:
            new = import_module(_PREFIX + home)
            vars(module).update({k: getattr(new, k) for k in dir(new) if not k.startswith("_")})


def install() -> None:
    sys.meta_path.append(_Finder())
