"""The commands and their options. The library is imported only once one runs."""

from collections.abc import Callable
from typing import Any

import click

import sparsenet as sn

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

TABLES = (".csv", ".json")
ARRAYS = (".npz", *TABLES)


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


shared_options = _together(
    click.argument("file"),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="NAME=VALUE",
        help="Replace a parameter; repeatable.",
    ),
    click.option(
        "--start", metavar="STATE", help="The state at time 0, like a=3,environment=slow."
    ),
    click.option(
        "--engine",
        type=click.Choice(["auto", "scipy", "petsc"], case_sensitive=False),
        default="auto",
        help="auto is PETSc under mpiexec, and SciPy otherwise.",
    ),
    click.option(
        "--threads", metavar="N", help="The most threads that numerical libraries may start."
    ),
    click.option("--out", metavar="FILE", help="Write the result to a file."),
    click.option("--quiet", is_flag=True, help="Show no progress."),
    click.option(
        "--tol",
        type=float,
        default=1e-8,
        show_default=True,
        help="The error allowed: in total variation, or relative for a moment.",
    ),
)
truncation_options = _together(
    click.option("--max-queue", metavar="CAPS", help="Solve this box instead: 60, or a=60,b=40."),
    click.option("--max-states", metavar="N", help="Give up past N states.  [default: by memory]"),
    click.option(
        "--method",
        default="auto",
        metavar="NAME",
        help="auto, gth, lu, bicgstab, gmres, multilevel, or PETSc's ksp.",
    ),
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(sn.__version__, message="sparsenet %(version)s")
def sparsenet() -> None:
    """Exact distributions of queueing networks and other large Markov chains.

    Exit status: 0 the answer meets its tolerance, 1 a check does not hold, 2 bad input,
    3 no answer that can be trusted. Words after -- go to PETSc.
    """


def _run(function: str, arguments: dict[str, Any], suffixes: tuple[str, ...] = TABLES) -> Any:
    from sparsenet.cli.session import run

    return run(getattr(sn, function), suffixes, **arguments)


@sparsenet.command()
@shared_options
@truncation_options
def solve(**arguments: Any) -> None:
    """Compute a model's stationary distribution.

    \b
    Example:
      sparsenet solve retrial.toml --set load=50 --out retrial.npz
    """
    _run("stationary", arguments, ARRAYS)


@sparsenet.command()
@shared_options
@truncation_options
def validate(**arguments: Any) -> int:
    """Solve a model, and check the answer against theory.

    \b
    Example:
      sparsenet validate degraded-jackson.toml --tol 1e-10
    """
    return 0 if _run("validate", arguments, ARRAYS).holds else 1


order_option = click.option(
    "--order", default="2", metavar="K", help="The highest order.  [default: 2]"
)
times_option = click.option("--times", metavar="LIST", help="Like 0.5,1,2 or FROM:TO:COUNT.")
lag_option = click.option("--lag", metavar="U", help="Also the covariance with U later.")


@sparsenet.command()
@shared_options
@order_option
@times_option
@lag_option
def moments(**arguments: Any) -> None:
    """Compute exact moments, with no truncation.

    \b
    Example:
      sparsenet moments retrial.toml --order 3 --times 0.5,1 --lag 0.25
    """
    _run("moments", arguments)


@sparsenet.command()
@shared_options
@order_option
@click.option("--critical", metavar="NAME=LOW:HIGH", help="Find where the answer changes.")
def stability(**arguments: Any) -> None:
    """Decide whether a model is stable, and which moments are finite.

    \b
    Example:
      sparsenet stability doubling.toml --critical burst=0.1:2
    """
    _run("stability", arguments)
