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
    """The states of an exported matrix, with a method for each file that describes them.

    keys:      this rank's states.
    variables: the names of the columns of numbers that describe a state.
    texts:     the names of the columns of text.
    describe:  gives those columns, in that order, for some of the keys.
    labels:    the states of all ranks that have each label.

    The methods yield a file's bytes on rank 0, and are collective.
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
        """The CSV file that describes each state."""
        header = ["state", *self.variables, *self.texts]
        yield (",".join(map(cell, header)) + "\n").encode()
        pattern = "%d" + ",%.17g" * len(self.variables) + ",%s" * len(self.texts) + "\n"
        for numbers, keys in self._numbered(self.keys):
            yield formatted(pattern, numbers, *self.describe(keys))

    def column(self, probability: Floats) -> Iterator[bytes]:
        """The CSV file of each state's probability."""
        yield b"state,probability\n"
        yield from (formatted("%d,%r\n", *piece) for piece in self._numbered(probability))

    def state_file(self) -> Iterator[bytes]:
        """PRISM's .sta file. If the chain has no variables, the state's number serves as one."""
        names = identifiers(self.variables) or ["s"]
        yield f"({','.join(names)})\n".encode()
        for numbers, keys in self._numbered(self.keys):
            columns = self.describe(keys)[: len(self.variables)] or [numbers]
            yield formatted("%d:(" + ",".join(["%.17g"] * len(names)) + ")\n", numbers, *columns)

    def label_file(self, dialect: str, kind: str) -> Iterator[bytes]:
        """The .lab file, in the `dialect` "prism" or "storm". PRISM's also marks the `kind` of
        time.
        """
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
        """Each state's labels as text, with a space before each; `words` replace the
        labels' names."""
        found = np.full(len(states), "", object)
        for word, members in zip(words or self._tagged, self._tagged.values(), strict=True):
            found[np.isin(states, members)] += f" {word}"
        return found

    @property
    def _tagged(self) -> dict[str, Ints]:
        """The labels as model checkers need them: named by identifiers, and with an
        initial state."""
        labels = {"init": np.zeros(1, np.int64), **self.labels}
        return dict(zip(identifiers(list(labels)), labels.values(), strict=True))


def of_model(model: Model, states: StateSet, labels: Mapping[str, Mask]) -> States:
    """The states of a model. `labels` has a mask of this rank's states for each. Collective."""
    has_environment = model.environment.size > 1

    def describe(keys: Ints) -> list[Array]:
        lengths, environment = states.lattice.decode(keys)
        columns: list[Array] = [*model.shown(lengths)]
        if has_environment:
            columns += [environment, model.environment.labels(environment, cell)]
        return columns

    first = states.offsets[states.comm.rank]
    join = states.comm.concatenate
    members = {name: join(first + np.flatnonzero(mask)) for name, mask in labels.items()}
    return States(
        states.comm,
        states.keys,
        [*model.columns, "environment"] if has_environment else [*model.columns],
        ["environment_name"] if has_environment else [],
        describe,
        {name: own for name, own in members.items() if len(own) or name != "init"},
    )


def of_chain(source: Chain, rows: RowBlock) -> States:
    """The states of a chain that was given as a matrix."""

    def describe(states: Ints) -> list[Any]:
        names = [[cell(source.name(i)) for i in states]] if source.names else []
        return [*(values[states] for values in source.variables.values()), *names]

    texts = ["name"] if source.names else []
    labels = {k: np.array(s) for k, s in source.labels.items()}
    return States(rows.comm, rows.numbers, list(source.variables), texts, describe, labels)


def cell(text: str) -> str:
    """Text as a CSV cell: quoted if need be, and never a spreadsheet's formula."""
    text = output.as_text(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",\r\n]', text) else text


def identifiers(names: list[str], reserved: Collection[str] = ()) -> list[str]:
    """The names as distinct ASCII identifiers, none of which is `reserved`."""
    words: list[str] = []
    for name in names:
        word = re.sub(r"\W|^(?=\d)|^$", "_", name, flags=re.ASCII)
        while word in words or word in reserved:
            word += "_"
        words.append(word)
    return words
