"""A matrix's reward from a file: a column of values, or one of PRISM's or Storm's structures."""

import os
import re

from sparsenet.core.chain import Reward
from sparsenet.core.errors import InputError
from sparsenet.inputs import matrices
from sparsenet.inputs.matrix_input import MatrixInput
from sparsenet.io import files, formats
from sparsenet.io.formats import sidecars
from sparsenet.io.formats.rewards import RewardDraft


def read(chain: MatrixInput, path: str, part: str | None) -> Reward:
    """The reward of every state and transition. `part` names a column or an array. Collective."""
    if re.search(sidecars.REWARDS, path):
        return _structure_in(chain, path)
    index = chain.index
    with files.reading(path):
        names, values, notes = formats.read_values(path, part, chain.source.decimal, index.has_all)
        chain.notes += [f"{path}: {note}" for note in notes]
        if names is not None:
            return Reward(index.arranged(names, values))
        if values.size != index.size:
            raise InputError(
                f"it has {values.size:,} values for {index.size:,} states; give one for each"
            )
        return Reward(matrices.vector(values.ravel(), index.size, "its values"))


def _structure_in(chain: MatrixInput, path: str) -> Reward:
    """One of PRISM's or Storm's files, which has only a part of a structure."""
    stem = re.sub(sidecars.REWARDS, "", path)
    draft = RewardDraft(chain.comm)
    sidecars.read_rewards(path, draft, chain.index.size)
    for other, tag in sidecars.reward_files(stem).items():
        if not (tag or os.path.samefile(other, path)):
            chain.notes.append(f"{other} was not used; the structure's name counts both files")
    with files.reading(path):
        return chain.oriented(draft.finished(chain.block.offsets))
