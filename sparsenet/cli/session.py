"""What every command does around its function: the engine, the model, and the output."""

from collections.abc import Callable
from typing import Any

import click

from sparsenet import files, options, output
from sparsenet.cli.progress import showing_progress
from sparsenet.core.comm import Comm
from sparsenet.core.errors import EngineError, InputError
from sparsenet.core.launch import launched_ranks
from sparsenet.display import printable
from sparsenet.modelfile import load
from sparsenet.solvers import engine as engines


def run(
    function: Callable[..., Any],
    suffixes: tuple[str, ...],
    file: str,
    settings: tuple[str, ...],
    as_json: bool,
    out: str | None,
    quiet: bool,
    plot: str | None = None,
    **keywords: Any,
) -> Any:
    """Call `function` on the model in `file`, and print or write its result."""
    comm = _start_engine(keywords["engine"], click.get_current_context().obj)
    model = _open(file, settings, takes_matrix="chain" in keywords)
    if out is not None:
        output.on_first_rank(comm, lambda: output.check_target(out, suffixes))
    if plot is not None:
        output.on_first_rank(comm, lambda: output.check_target(plot, output.PLOTS))
        if "times" in keywords and keywords["times"] is None:
            raise InputError("--plot draws the course in time; give --times")
    with showing_progress(comm.rank == 0 and not quiet):
        result = function(model, **keywords)
        if out is not None:
            result.save(out)
        if plot is not None:
            result.plot(plot)
    if comm.rank == 0:
        for note in getattr(result, "warnings", ()):
            click.echo(f"warning: {printable(note)}", err=True)
        click.echo(output.to_json(result) if as_json else repr(result))
    return result


def _open(file: str, settings: tuple[str, ...], takes_matrix: bool) -> Any:
    if not file.lower().endswith(files.MATRIX_SUFFIXES):
        return load(file, **options.assignments(settings, "--set"))
    if not takes_matrix:
        raise InputError(f"{file}: this command needs a model file; only transient takes a matrix")
    options.refuse_unused("a matrix", set=settings)
    return files.read_matrix(file)


def _start_engine(engine: str, petsc_options: list[str]) -> Comm:
    if engine == "scipy" and launched_ranks() > 1:
        raise EngineError(
            f"--engine scipy would solve {launched_ranks()} copies of the same problem; "
            "use --engine petsc under mpiexec, or run without mpiexec"
        )
    comm = engines.select(engine)
    if petsc_options and comm.engine != "petsc":
        raise EngineError("the options after -- are PETSc's; add --engine petsc")
    if petsc_options:
        engines.set_petsc_options(petsc_options)
    return comm
