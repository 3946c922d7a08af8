"""What surrounds every public function: threads, ranks, and the file in an error."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from sparsenet.core import options
from sparsenet.core.errors import InputError, NoAnswerError
from sparsenet.core.options import option
from sparsenet.core.parallel.comm import Comm
from sparsenet.core.parallel.threads import allowing
from sparsenet.generators.model import Model
from sparsenet.solvers.engines import engine as engines


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"expected a model, not {type(model).__name__}; make one with load()")


@contextmanager
def working_on(model: Model, threads: int | None) -> Iterator[None]:
    """Limit the threads, and put the model's file in front of an error with no answer."""
    require_model(model)
    try:
        with limited_to(threads):
            yield
    except NoAnswerError as error:
        error.args = (f"{model.origin}: {error}" if model.origin else str(error),)
        raise


@contextmanager
def limited_to(threads: int | None) -> Iterator[None]:
    """Our own kernels take the threads, so the numerical libraries are held to one."""
    most = None if threads is None else options.whole(threads, option("threads"), least=1)
    with threadpool_limits(1), allowing(most):
        yield


def ranks_for(engine: str) -> Comm:
    return engines.select(options.choice("engine", engine, engines.ENGINES))
