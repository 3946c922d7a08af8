"""PRISM's modules: their variables and their commands."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from lark import Token

from sparsenet.core.names import unknown
from sparsenet.generators.expressions.formulas import LARGEST, Formula, as_operation
from sparsenet.generators.expressions.integers import OVERFLOW
from sparsenet.generators.kinds.prism.scope import BOOL, INT, NUMBERS, Scope, Typed
from sparsenet.generators.kinds.prism.syntax import Node, place, wrong


@dataclass(frozen=True)
class Variable:
    """A variable. An unbounded one has infinite ends, and a global one an empty `module`."""

    name: str
    module: str
    low: float
    high: float
    start: float
    type: str


@dataclass(frozen=True, eq=False)
class Update:
    """One branch of a command: its rate or probability, and the new values of some variables."""

    weight: Formula
    values: Mapping[int, Formula]


@dataclass(frozen=True, eq=False)
class Command:
    """A guarded command. `where` names it and its place in the file, for messages."""

    guard: Formula
    updates: tuple[Update, ...]
    where: str


@dataclass(frozen=True, eq=False)
class Step:
    """Commands that synchronise on an `action`: one from each of the `parties` is taken at once.

    The action is empty for commands that have none.
    """

    action: str
    parties: tuple[tuple[Command, ...], ...]


@dataclass(frozen=True, eq=False)
class Module:
    """The declarations in a module's `body`, and the names that are `renamed` if it is a copy."""

    name: str
    body: list[Node]
    renamed: Mapping[str, str]

    def items(self, kind: str) -> list[Node]:
        return [item for item in self.body if item.data == kind]


def modules_in(items: list[Node]) -> dict[str, Module]:
    """The modules among a file's items by name, with renamed copies resolved."""
    written: dict[str, Node] = {}
    for node in (item for item in items if item.data in ("module", "copy")):
        name = str(node.children[0])
        if name in written:
            raise wrong(node, f"there is already a module {name!r}; rename one")
        written[name] = node

    resolved: dict[str, Module] = {}

    def resolve(name: str, copies: tuple[str, ...]) -> Module:
        if name in resolved:
            return resolved[name]
        node = written[name]
        if node.data == "module":
            return Module(name, node.children[1:], {})
        _, base, *pairs = filter(None, node.children)
        if base not in written or base in copies:
            raise wrong(base, unknown("module", str(base), written.keys() - set(copies)))
        original = resolve(str(base), (*copies, str(base)))
        renamed = renamings(pairs)
        earlier = {old: renamed.get(new, new) for old, new in original.renamed.items()}
        module = Module(name, original.body, renamed | earlier)
        for variable in module.items("variable"):
            old = str(variable.children[0])
            own = original.renamed.get(old, old)
            if own not in renamed:
                raise wrong(node, f"the copy must rename the variable {own!r}; add {own}=...")
        return module

    for name in written:
        resolved[name] = resolve(name, (name,))
    return resolved


def renamings(pairs: list[Node]) -> dict[str, str]:
    """The new name for each old one in these pairs."""
    renamed: dict[str, str] = {}
    for old, new in (pair.children for pair in pairs):
        if old in renamed:
            raise wrong(old, f"{str(old)!r} is renamed twice; keep one")
        renamed[str(old)] = str(new)
    return renamed


def declare_variables(scope: Scope, modules: Iterable[Module], has_init: bool) -> list[Variable]:
    """Declare the modules' variables in `scope`, and return them in the order of the state."""
    found = []
    for module in modules:
        for node in module.items("variable"):
            name, domain, start = node.children
            name = module.renamed.get(name, str(name))
            scope.declare(name, node)
            if start is not None and has_init:
                raise wrong(start, "the init block already gives the initial states; remove one")
            with scope.renaming(module.renamed):
                found.append(_variable(scope, name, module.name, domain, start))
    scope.variables = {v.name: Typed(("variable", j), v.type) for j, v in enumerate(found)}
    return found


def _variable(
    scope: Scope, name: str, module: str, domain: Node | Token, start: Node | None
) -> Variable:
    """A variable whose `domain` is the word bool or int, or a range."""
    kind = BOOL if domain == "bool" else INT
    if isinstance(domain, Token):
        low, high = (0.0, 1.0) if kind == BOOL else (-math.inf, math.inf)
        default = 0.0
    else:
        low, high = (scope.fixed(end, (INT,)) for end in domain.children)
        if max(abs(low), abs(high)) >= LARGEST:
            raise wrong(domain, f"the range of {name!r}: {OVERFLOW.reason}")
        if low > high:
            raise wrong(domain, f"the range of {name!r} is [{low:.0f}..{high:.0f}]; correct it")
        default = low
    if start is None:
        return Variable(name, module, low, high, default, kind)
    first = scope.fixed(start, (kind,))
    if abs(first) >= LARGEST:
        raise wrong(start, f"the start of {name!r}: {OVERFLOW.reason}")
    if not low <= first <= high:
        raise wrong(start, f"{name!r} would start at {first:.0f}, outside its range; correct it")
    return Variable(name, module, low, high, first, kind)


def steps_of(scope: Scope, module: Module, variables: list[Variable]) -> list[Step]:
    """A module's commands, as one step for each of its actions."""
    commands: dict[str, list[Command]] = {}
    with scope.renaming(module.renamed):
        for node in module.items("command"):
            action, guard, *updates = node.children
            action = module.renamed.get(action, str(action or ""))
            where = f"{place(node)}: the command [{action}] of module {module.name}"
            read = tuple(_update(scope, module, variables, update) for update in updates)
            commands.setdefault(action, []).append(
                Command(scope.expect(guard, (BOOL,)), read, where)
            )
    return [Step(action, (tuple(own),)) for action, own in commands.items()]


def _update(scope: Scope, module: Module, variables: list[Variable], node: Node) -> Update:
    *weight, changes = node.children
    values: dict[int, Formula] = {}
    if not weight and changes.data != "changes" and changes.children != ["true"]:
        raise wrong(node, "this updates nothing; write it like 0.5 : (x'=x+1)")
    for change in changes.children if getattr(changes, "data", "") == "changes" else ():
        name = change.children[0].rstrip("'").strip()
        name = module.renamed.get(name, name)
        if name not in scope.variables:
            raise wrong(change, unknown("variable", name, scope.variables))
        j = as_operation(scope.variables[name].formula)[1]
        variable = variables[j]
        if variable.module not in ("", module.name):
            raise wrong(change, f"only module {variable.module} may set {name!r}; make it global")
        if j in values:
            raise wrong(change, f"{name!r} is set twice; keep one")
        values[j] = scope.expect(change.children[1], (variable.type,))
    return Update(scope.expect(weight[0], NUMBERS) if weight else 1.0, values)
