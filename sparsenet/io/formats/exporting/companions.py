"""The files that go with an exported matrix: its states, their labels, and a value for each."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsenet.core.chain import Chain
from sparsenet.core.kernels.compiled import Array, Floats, Ints, Mask
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.generators.model import Model
from sparsenet.generators.states.lattice import StateSet
from sparsenet.io import output
from sparsenet.io.formats.checkers.prism import KEYWORDS, TIME_LABELS
from sparsenet.io.formats.exporting.writers import formatted


@dataclass(frozen=True, eq=False)
class States:
    """`describe` gives the `variables` of some of the `keys`, and then the `texts` that name them.

    The files' pieces reach rank 0 as they are read, which is collective.
    """

    comm: Comm
    keys: Ints
    variables: list[str]
    texts: list[str]
    describe: Callable[[Ints], list[Array]]
    labels: Mapping[str, Ints]

    @property
    def initial(self) -> int | None:
        return int(self.labels["init"][0]) if len(self.labels.get("init", ())) == 1 else None

    def _numbered(self, values: Array) -> Iterator[tuple[Ints, Array]]:
        first = 0
        for piece in output.pieces(self.comm, values):
            yield first + np.arange(len(piece)), piece
            first += len(piece)

    def table(self) -> Iterator[bytes]:
        header = ["state", *self.variables, *self.texts]
        yield (",".join(map(cell, header)) + "\n").encode()
        pattern = "%d" + ",%.17g" * len(self.variables) + ",%s" * len(self.texts) + "\n"
        for numbers, keys in self._numbered(self.keys):
            yield formatted(pattern, numbers, *self.describe(keys))

    def column(self, probability: Floats) -> Iterator[bytes]:
        yield b"state,probability\n"
        yield from (formatted("%d,%r\n", *piece) for piece in self._numbered(probability))

    def state_file(self) -> Iterator[bytes]:
        """PRISM's .sta. A chain with no variables gets its states' numbers as one."""
        names = identifiers(self.variables) or ["s"]
        yield f"({','.join(names)})\n".encode()
        for numbers, keys in self._numbered(self.keys):
            columns = self.describe(keys)[: len(self.variables)] or [numbers]
            yield formatted("%d:(" + ",".join(["%.17g"] * len(names)) + ")\n", numbers, *columns)

    def label_file(self, dialect: str, kind: str) -> Iterator[bytes]:
        names = list(self._tagged)
        words = names if dialect == "storm" else list(map(str, range(len(names))))
        if dialect == "storm":
            yield f"#DECLARATION\n{' '.join(names)}\n#END\n".encode()
        else:
            names = identifiers(names, KEYWORDS - {"init"})
            names += [
                label for label, time in TIME_LABELS.items() if time == kind and label not in names
            ]
            yield (" ".join(f'{k}="{name}"' for k, name in enumerate(names)) + "\n").encode()
        states = np.unique(np.concatenate(list(self._tagged.values())))
        pattern = "%d%s\n" if dialect == "storm" else "%d:%s\n"
        yield formatted(pattern, states, self.tags(states, words))

    def tags(self, states: Ints, words: list[str] | None = None) -> Array:
        """The labels of each state, with a space before each."""
        found = np.full(len(states), "", object)
        for word, members in zip(words or self._tagged, self._tagged.values(), strict=True):
            found[np.isin(states, members)] += f" {word}"
        return found

    @property
    def _tagged(self) -> dict[str, Ints]:
        """Model checkers need an initial state, and take only identifiers as labels."""
        labels = {"init": np.zeros(1, np.int64), **self.labels}
        return dict(zip(identifiers(list(labels)), labels.values(), strict=True))


def of_model(model: Model, states: StateSet, labels: Mapping[str, Mask]) -> States:
    """The `labels` say which local states have each. Collective."""
    has_environment = model.environment.size > 1

    def describe(keys: Ints) -> list[Array]:
        lengths, environment = states.lattice.decode(keys)
        names = model.environment.labels(environment, cell)
        return [*model.shown(lengths), *[environment, names] * has_environment]

    first = states.offsets[states.comm.rank]
    join = states.comm.concatenate
    members = {name: join(first + np.flatnonzero(mask)) for name, mask in labels.items()}
    return States(
        states.comm,
        states.keys,
        [*model.columns, *["environment"] * has_environment],
        ["environment_name"] * has_environment,
        describe,
        {name: own for name, own in members.items() if len(own) or name != "init"},
    )


def of_chain(source: Chain, rows: RowBlock) -> States:
    def describe(states: Ints) -> list[Any]:
        names = [[cell(source.name(i)) for i in states]] if source.names else []
        return [*(values[states] for values in source.variables.values()), *names]

    texts = ["name"] * bool(source.names)
    labels = {k: np.array(s) for k, s in source.labels.items()}
    return States(rows.comm, rows.numbers, list(source.variables), texts, describe, labels)


def cell(text: str) -> str:
    text = output.as_text(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",\r\n]', text) else text


def identifiers(names: list[str], reserved: Collection[str] = ()) -> list[str]:
    words: list[str] = []
    for name in names:
        word = re.sub(r"\W|^(?=\d)|^$", "_", name, flags=re.ASCII)
        while word in words or word in reserved:
            word += "_"
        words.append(word)
    return words
