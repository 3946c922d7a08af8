"""Writing a model's generator, or a matrix, for other tools."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from sparsenet.core import options
from sparsenet.core.chain import KINDS, Reward
from sparsenet.core.errors import InputError
from sparsenet.core.names import listing
from sparsenet.core.notes import warn
from sparsenet.core.options import DEFAULT_TOL, option
from sparsenet.core.parallel import stopping
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.sparse.rows import RowBlock
from sparsenet.core.tolerance import Tolerance
from sparsenet.core.version import __version__
from sparsenet.generators.model import Model
from sparsenet.generators.states.assemble import TruncatedChain
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.inputs import running, starts
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.io import output
from sparsenet.io.formats import sidecars
from sparsenet.io.formats.exporting import companions, writers
from sparsenet.io.formats.exporting.companions import States
from sparsenet.io.formats.exporting.earned import Earned
from sparsenet.io.formats.matrices import petsc
from sparsenet.queries.long_run import of_matrix, of_model
from sparsenet.results.export import Export
from sparsenet.results.provenance import with_provenance
from sparsenet.results.views.plain import FORMAT_VERSION, plain
from sparsenet.sources.matrix import MatrixSource
from sparsenet.sources.model import ModelSource
from sparsenet.sources.opening import open_source
from sparsenet.truncation.region import box_states

SUFFIXES = (".mtx", ".npz", ".tra", ".drn", ".petsc", ".csv")
_DIALECTS = ("prism", "storm")
_WRITERS = {
    ".mtx": writers.market,
    ".csv": writers.table,
    "prism": writers.prism,
    "storm": writers.storm,
}
# What goes into a file: pieces that reach rank 0 as they are read, or arrays for an archive.
_Content = Iterator[bytes] | tuple[list[output.Member], dict[str, Any]]


@dataclass(frozen=True, eq=False)
class _Source:
    rates: RowBlock
    loops: Any
    states: States
    solved: Any
    facts: Mapping[str, Any]
    rewards: Earned | None = None
    notes: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        return KINDS[self.loops is not None]


@with_provenance
def export(
    model: Any,
    out: str | os.PathLike[str],
    *,
    format: str | None = None,
    index_bits: int | None = None,
    distribution: bool = False,
    record: bool = False,
    tol: float = DEFAULT_TOL,
    max_queue: MaxQueue = None,
    max_states: int | None = None,
    start: Any = None,
    chain: str | None = None,
    transpose: bool = False,
    values: str | None = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Export:
    """Write a chain's matrix, and beside it its states and rewards; all of the files or none.

    Parameters
    ----------
    model
        A model or a matrix. With no `max_queue`, a model has the states that `stationary` chooses
        for `tol`.
    out
        Ends in .mtx, .npz, .tra, .drn, .petsc or .csv.
    format
        For .tra, "prism" (the default) or "storm".
    index_bits
        For .petsc, 32 or 64. By default those of the PETSc that is installed.
    distribution
        Also write the stationary distribution, and the record.
    record
        Also write the model, its parameters, our version and the accuracy.
    tol, max_queue, max_states, start, chain, transpose, values, engine, threads
        As for `stationary`.

    Returns
    -------
    Export
        The files that were written.

    Raises
    ------
    InputError
        If an option cannot be used, or a file cannot be written.
    NoAnswerError
        If the states or the distribution cannot be found.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    >>> sn.export(model, "q.mtx", max_queue=9).files
    ('q.mtx', 'q.states.csv')
    """
    path = Path(out)
    tol = options.tolerance(tol)
    comm = running.ranks_for(engine)
    output.on_first_rank(comm, lambda: output.check_target(path, SUFFIXES))
    if (suffix := path.suffix.lower()) == ".tra":
        suffix = options.choice("format", format or "prism", _DIALECTS)
    else:
        options.refuse_unused(f"a {suffix} file", format=format)
    bits = _index_bits(index_bits, path.suffix.lower())
    with open_source(
        model,
        start=start,
        max_queue=max_queue,
        max_states=max_states,
        chain=chain,
        transpose=transpose,
        values=values,
        engine=engine,
        threads=threads,
    ) as opened:
        if isinstance(opened, ModelSource):
            source = _of_model(opened.space, tol, distribution)
        else:
            assert isinstance(opened, MatrixSource)
            source = _of_matrix(opened, tol, distribution)
    return _write(source, path, suffix, bits, distribution, record or distribution)


def _index_bits(given: int | None, suffix: str) -> int | None:
    if suffix != ".petsc":
        options.refuse_unused(f"a {suffix} file", index_bits=given is not None)
        return None
    if given is None:
        return petsc.installed_index_bits()
    return int(options.choice("index_bits", str(given), ("32", "64")))


def _of_model(space: Any, tol: float, wants_law: bool) -> _Source:
    model = space.model
    solved = None
    caps = space.capped.ceiling
    if wants_law or (caps == UNLIMITED).any():
        stage, solved = of_model.solve_stage(space, Tolerance(tol))
        chain = stage.chain
    else:
        chain = space.assemble(box_states(space, caps))
    is_inside = (np.array(space.start.lengths) <= chain.states.lattice.caps).all()
    labels = {"init": space.start_on(chain.states) > 0} if is_inside else {}
    named = {name: own for name, own in model.spec.state_labels().items() if name != "init"}
    labels |= {name: chain.states.values(own) > 0 for name, own in named.items()}
    rewards = _earned(model, chain)
    states = companions.of_model(model, chain.states, labels)
    facts = {
        "model": json.loads(json.dumps(plain(model.document), default=repr)),
        "parameters": model.parameters,
        "max_queue": dict(zip(model.queues, chain.states.extent.tolist(), strict=True)),
    }
    notes = solved.warnings if solved else ()
    loops = chain.loops if model.is_discrete else None
    facts["source"] = model.origin
    return _Source(chain.rates, loops, states, solved, facts, rewards, notes)


def _earned(model: Model, chain: TruncatedChain) -> Earned | None:
    """Each transition from a state is given the mean reward of them all."""
    if not model.spec.reward_structures() or chain.self_loops is None:
        return None
    rates = chain.rates
    values = chain.states.values
    join = chain.states.comm.concatenate
    pace = rates.row_sums() + chain.self_loops
    rewards = dict[str, Reward]()
    for own in model.spec.reward_structures():
        action = None if own.actions == 0.0 else join(values(own.actions) / pace)
        rewards[own.name] = Reward(join(values(own.state)), action)
    return Earned(rewards, rates.with_diagonal(chain.self_loops), chain.repeats)


def _of_matrix(opened: MatrixSource, tol: float, wants_law: bool) -> _Source:
    matrix = opened.matrix
    start = opened.start
    source = matrix.source
    matrix.require_settled()
    matrix.note_kind("the file's chain")
    if start is not None and (first := starts.of_matrix(matrix, start)) is not None:
        initial = matrix.comm.concatenate(matrix.rates.numbers[first > 0])
        source = replace(source, labels={**source.labels, "init": initial})
    solved = of_matrix.solve(opened, Tolerance(tol)) if wants_law else None
    states = companions.of_chain(source, matrix.rates)
    rewards = (
        Earned(matrix.rewards, matrix.with_loops(), matrix.chain.repeats)
        if matrix.rewards
        else None
    )
    notes = solved.warnings if solved else warn(matrix.comm, matrix.notes)
    facts = {"source": source.origin}
    return _Source(matrix.rates, matrix.chain.loops, states, solved, facts, rewards, notes)


def _chain_files(
    source: _Source, path: Path, suffix: str, bits: int | None
) -> dict[Path, _Content]:
    states = source.states
    rewards = source.rewards
    as_rates = suffix in (*_DIALECTS, ".drn", ".csv")
    repeats = rewards.repeats if rewards and suffix != ".csv" else None
    rows = writers.Rows.of(source.rates, source.loops, as_rates, repeats)
    contents: dict[Path, _Content] = {
        path: writers.npz_members(rows)
        if suffix == ".npz"
        else writers.drn(rows, states.tags, rewards.by_action(rows) if rewards else {})
        if suffix == ".drn"
        else writers.petsc(rows, bits)
        if suffix == ".petsc"
        else _WRITERS[suffix](rows),
        path.with_suffix(".states.csv"): states.table(),
    }
    if suffix in _DIALECTS:
        contents[path.with_suffix(".lab")] = states.label_file(suffix, source.kind)
        contents[path.with_suffix(".sta")] = states.state_file()
        contents |= rewards.files(rows, path, suffix) if rewards else {}
    elif rewards and suffix != ".drn":
        contents[path.with_suffix(sidecars.REWARD_TABLE)] = rewards.table(rows)
    return contents


def _write(
    source: _Source, path: Path, suffix: str, bits: int | None, has_law: bool, has_record: bool
) -> Export:
    comm = source.rates.comm
    states = source.states
    solved = source.solved
    contents = _chain_files(source, path, suffix, bits)
    if has_law:
        contents[path.with_suffix(".distribution.csv")] = states.column(solved.probability)
    names = [*contents, *[path.with_suffix(".record.json")] * has_record]
    _spare_the_source(names, source.facts["source"])
    notes = comm.once(lambda: _left_over(path, suffix, names))
    result = Export(
        source.rates.size,
        comm.sum(len(source.rates.values)),
        source.kind,
        states.initial,
        solved and solved.accuracy,
        tuple(map(str, names)),
        (*source.notes, *warn(comm, notes)),
        comm,
    )
    if has_record:
        facts = {"format_version": FORMAT_VERSION, "version": __version__}
        facts |= plain(source.facts) | plain(result) | {"files": [name.name for name in names]}
        facts["source"] = os.path.basename(source.facts["source"])
        contents[names[-1]] = iter([json.dumps(facts, indent=1).encode() + b"\n"])
    _write_all(comm, contents)
    return result


def _left_over(path: Path, suffix: str, names: list[Path]) -> list[str]:
    """The files that are not written now, and yet would be read with the matrix."""
    stem = str(path.with_suffix(""))
    found = sidecars.reward_files(stem) if suffix in _DIALECTS else [stem + sidecars.REWARD_TABLE]
    old = [x for x in found if suffix != ".drn" and os.path.isfile(x) and Path(x) not in names]
    return [f"{listing(old)} is older, and would be read as its rewards; remove it"] * bool(old)


def _spare_the_source(names: list[Path], origin: str) -> None:
    if origin and any(os.path.realpath(name) == os.path.realpath(origin) for name in names):
        raise InputError(f"{option('out')}: that would overwrite {origin}; choose another name")


def _write_all(comm: Comm, contents: Mapping[Path, _Content]) -> None:
    def filler(content: _Content) -> Callable[[IO[bytes]], None]:
        if isinstance(content, tuple):
            return lambda file: output.write_npz(file, *content)
        return lambda file: file.writelines(content)

    def write() -> None:
        with ExitStack() as drafts:
            for path, content in contents.items():
                output.check_target(path, [path.suffix.lower()])
                filler(content)(file := drafts.enter_context(output.atomic(path)))
                output.settle(file)  # here, so that a signal waits only for the renaming
            with stopping.undisturbed():
                drafts.close()

    streams: list[Iterator[Any]] = []
    for content in contents.values():
        streams += [member[3] for member in content[0]] if isinstance(content, tuple) else [content]
    output.on_first_rank(comm, write, draining=streams)
