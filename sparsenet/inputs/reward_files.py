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


def read(matrix: MatrixInput, path: str, part: str | None) -> Reward:
    """Read the reward of every state and transition. `part` names a column or a sheet.
    Collective."""
    if re.search(sidecars.REWARDS, path):
        return _structure_in(matrix, path)
    index = matrix.index
    with files.reading(path):
        names, values, notes = formats.read_values(path, part, matrix.source.decimal, index.has_all)
        matrix.notes += [f"{path}: {note}" for note in notes]
        if names is not None:
            return Reward(index.arranged(names, values))
        if values.size != index.size:
            raise InputError(
                f"it has {values.size:,} values for {index.size:,} states; give one for each"
            )
        return Reward(matrices.vector(values.ravel(), index.size, "its values"))


def _structure_in(matrix: MatrixInput, path: str) -> Reward:
    """Read one of PRISM's or Storm's files, which holds the rewards of states or of transitions."""
    stem = re.sub(sidecars.REWARDS, "", path)
    draft = RewardDraft(matrix.comm)
    matrix.notes += sidecars.read_rewards(path, draft, matrix.index.size)
    for other, tag in sidecars.reward_files(stem).items():
        if not (tag or os.path.samefile(other, path)):
            matrix.notes.append(f"{other} was not used; the structure's name counts both files")
    with files.reading(path):
        return matrix.oriented(draft.finished(matrix.block.offsets))
