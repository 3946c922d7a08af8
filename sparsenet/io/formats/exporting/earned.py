"""Writing rewards for `export`.

A format that has rewards on transitions gets them as they are. Any other gets their mean in each
state, which gives the same expected reward.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sparsenet.core.chain import Reward
from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Floats
from sparsenet.io import output
from sparsenet.io.formats.checkers.prism import KEYWORDS
from sparsenet.io.formats.exporting.companions import cell, identifiers
from sparsenet.io.formats.exporting.writers import Rows, formatted, triples


@dataclass(frozen=True, eq=False)
class Earned:
    """The rewards of an exported chain. Every method is collective.

    `taken` holds this rank's rows with the chain's true self-loops, whose rates in continuous time
    are `repeats`. The `rows` that are written may have further loops, which earn nothing.
    """

    rewards: Mapping[str, Reward]
    taken: Any
    repeats: Floats | None

    def _first(self, rows: Rows) -> int:
        return int(rows.comm.offsets(self.taken.shape[0])[rows.comm.rank])

    def table(self, rows: Rows) -> Iterator[bytes]:
        """The CSV file of what each state earns in a unit of time, its transitions included."""
        first = self._first(rows)
        count = self.taken.shape[0]
        columns = [first + np.arange(count)] + [
            reward.state[first : first + count] + reward.earned(self.taken, first)
            for reward in self.rewards.values()
        ]

        def lines() -> Iterator[bytes]:
            yield (",".join(["state", *map(cell, self.rewards)]) + "\n").encode()
            for piece in output.pieces(rows.comm, np.column_stack(columns)):
                yield formatted("%d" + ",%r" * len(self.rewards) + "\n", *piece.T)

        return lines()

    def by_action(self, rows: Rows) -> dict[str, tuple[Floats, Floats]]:
        """Each reward by state and by action, for DRN. An action earns the mean of its
        transitions."""
        first = self._first(rows)
        exits = self.taken.sum(axis=1)
        found = {}
        for name, reward in zip(identifiers([*self.rewards]), self.rewards.values(), strict=True):
            action = replace(reward, action=None).earned(self.taken, first) / (exits + (exits == 0))
            if reward.action is not None:
                action += reward.action[first : first + len(exits)] * (exits > 0)
            found[name] = reward.state, rows.comm.concatenate(action)
        return found

    def files(self, rows: Rows, path: Path, dialect: str) -> dict[Path, Iterator[bytes]]:
        """The files of rewards: PRISM's q.srew and q.trew, or q1.srew and so on; Storm's
        q.NAME.srew.
        """
        names = identifiers([*self.rewards], KEYWORDS if dialect == "prism" else ())
        found = {}
        parts = [self._by_transition(rows, reward) for reward in self.rewards.values()]
        for k, (name, reward) in enumerate(zip(names, self.rewards.values(), strict=True)):
            number = str(k + 1) if len(names) > 1 else ""
            tag = f".{name}" if dialect == "storm" else number
            other = path.with_name(f"{path.stem}{tag}.tra")
            if tag and other.exists():
                raise InputError(
                    f"{path}: its rewards would pass for {other}'s; choose another name"
                )
            heading = f'# Reward structure "{name}"\n' if dialect == "prism" else ""
            found[path.with_name(f"{path.stem}{tag}.srew")] = _of_states(reward.state, heading)
            # PRISM pairs the two kinds of file by their order, so it needs all of a kind or none.
            if any(part.entries for part in parts) if heading else parts[k].entries:
                found[path.with_name(f"{path.stem}{tag}.trew")] = _of_transitions(parts[k], heading)
        return found

    def _by_transition(self, rows: Rows, reward: Reward) -> Rows:
        """The matrix of what each transition earns, with the reward of its state's action added."""
        first = self._first(rows)
        is_taken = 1.0 * (self.taken != 0)
        amounts = 0 * is_taken
        if reward.action is not None:
            amounts += is_taken.multiply(reward.action[first : first + is_taken.shape[0], None])
        if reward.transition is not None:
            amounts += is_taken.multiply(reward.transition)
        amounts = amounts.tocsr()
        amounts.eliminate_zeros()
        amounts.sort_indices()
        return replace(rows, matrix=amounts, entries=rows.comm.sum(amounts.nnz))


def _of_states(values: Floats, heading: str) -> Iterator[bytes]:
    """A .srew file. Only PRISM's has a `heading` and counts; Storm's must not be empty."""
    states = np.flatnonzero(values) if heading or values.any() else np.zeros(1, np.int64)
    if heading:
        yield f"{heading}# State rewards\n{len(values)} {len(states)}\n".encode()
    for part in np.array_split(states, 1 + len(states) // 2**16):
        yield formatted("%d %r\n", part, values[part])


def _of_transitions(amounts: Rows, heading: str) -> Iterator[bytes]:
    if heading:
        yield f"{heading}# Transition rewards\n{amounts.size} {amounts.entries}\n".encode()
    yield from triples(amounts, 0)
