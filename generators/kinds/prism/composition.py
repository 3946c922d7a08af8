"""The parallel composition of PRISM's modules, by default or as a `system` block gives it."""

from collections.abc import Collection, Iterable, Mapping
from functools import reduce
from itertools import product

from lark import Token

from sparsenet.core.names import unknown
from sparsenet.generators.kinds.prism.modules import Command, Step, renamings
from sparsenet.generators.kinds.prism.syntax import Node, wrong

# For each action in a process's alphabet, the parties of each step that has that action. An action
# that is blocked has no step, but stays in the alphabet, and so blocks its later partners too.
Process = dict[str, list[tuple[tuple[Command, ...], ...]]]


def composed(own: Mapping[str, list[Step]], systems: list[Node]) -> list[Step]:
    """The steps of the modules in parallel, given the `own` steps of each and the system blocks.

    With no block, modules synchronise on every action that they have in common. Of several blocks
    the one with no name is taken, or else the first.
    """
    processes = {name: {s.action: [s.parties] for s in steps} for name, steps in own.items()}
    if systems:
        whole = _SystemReader(processes, systems).whole()
    else:
        whole = reduce(_in_step, processes.values())
    return [Step(action, parties) for action, ways in whole.items() for parties in ways]


class _SystemReader:
    """Composes the modules as the system blocks say. Each module must be used exactly once."""

    def __init__(self, modules: dict[str, Process], systems: list[Node]) -> None:
        self.unused = dict(modules)
        self.actions = {action for process in modules.values() for action in process} - {""}
        self.blocks: dict[str, Node] = {}
        for node in systems:
            name = str(node.children[0]) if len(node.children) > 1 else ""
            if name in self.blocks:
                raise wrong(node, f"there is already a system {name or 'with no name'}; rename one")
            self.blocks[name] = node
            self.actions.update(str(pair.children[1]) for pair in node.find_data("relabelling"))

    def whole(self) -> Process:
        block = self.blocks.pop("" if "" in self.blocks else next(iter(self.blocks)))
        found = self._process(block.children[-1])
        if self.unused:
            raise wrong(block, f"the system lacks the module {min(self.unused)}; add it")
        return found

    def _process(self, node: Node) -> Process:
        first, *rest = node.children
        match node.data:
            case "member" if first in self.unused:
                return self.unused.pop(first)
            case "subsystem" if first in self.blocks:
                return self._process(self.blocks.pop(first).children[-1])
            case "member" | "subsystem":
                raise wrong(first, f"{first} is not defined, or is used twice; use each once")
            case "in_step":
                return reduce(_in_step, map(self._process, node.children))
            case "apart":
                return reduce(_joined, map(self._process, node.children))
            case "sharing":
                found = self._process(first)
                for shared, other in zip(rest[::2], rest[1::2], strict=True):
                    found = _joined(found, self._process(other), self._known(shared.children))
                return found
            case "hiding":
                names = dict.fromkeys(self._known(rest[0].children), "")
            case _:
                self._known(pair.children[0] for pair in rest)
                names = renamings(rest)
        return _relabelled(self._process(first), names)

    def _known(self, actions: Iterable[Token]) -> set[str]:
        """The names of these actions. A misspelt one would quietly synchronise nothing."""
        names = set()
        for action in actions:
            if action not in self.actions:
                raise wrong(action, unknown("action", str(action), sorted(self.actions)))
            names.add(str(action))
        return names


def _in_step(left: Process, right: Process) -> Process:
    """PRISM's `||`: synchronise on the actions that are in both alphabets."""
    return _joined(left, right, {action for action in right if action and action in left})


def _joined(left: Process, right: Process, shared: Collection[str] = ()) -> Process:
    """PRISM's `|[shared]|`: synchronise on the `shared` actions, and interleave the others.

    The result is `left`, changed in place so that a long row of modules is not copied for each.
    """
    together = {}
    for action in [own for own in (*left, *right) if own in shared] if shared else ():
        if action not in together:
            pairs = product(left.pop(action, ()), right.get(action, ()))
            together[action] = [first + second for first, second in pairs]
    for action, ways in right.items():
        if action not in shared:
            left.setdefault(action, []).extend(ways)
    left.update(together)
    return left


def _relabelled(process: Process, names: Mapping[str, str]) -> Process:
    """The process with new names for some of its actions. The empty name hides one."""
    found: Process = {}
    for action, ways in process.items():
        found.setdefault(names.get(action, action), []).extend(ways)
    return found
