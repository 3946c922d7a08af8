"""A model's generator on a box, as a matrix of the engine's own type."""

from sparsenet.core.errors import InputError
from sparsenet.core.options import option
from sparsenet.generators.model import Model
from sparsenet.generators.states.moves import UNLIMITED
from sparsenet.inputs import running
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.inputs.starts import Start
from sparsenet.results.export import Generator
from sparsenet.solvers.engines import engine as engines
from sparsenet.sources.model import state_space
from sparsenet.truncation.region import box_states


def generator(
    model: Model,
    max_queue: MaxQueue = None,
    *,
    max_states: int | None = None,
    start: Start = None,
    engine: str = "auto",
) -> Generator:
    """A model's generator, on the states that can be reached within a box.

    Parameters
    ----------
    model
        The model.
    max_queue
        The box: 60, or ``{"a": 60, "b": 40}``. A finite model needs none.
    max_states, start, engine
        As for `stationary`.

    Returns
    -------
    Generator
        The matrix, and the state of each row.

    Raises
    ------
    InputError
        If a queue has no cap, or an option cannot be used.
    TooManyStatesError
        If the box has more states than are allowed.

    Examples
    --------
    >>> model = sn.jackson(queues={"a": {"arrival": 1, "service": 2}})
    >>> sn.generator(model, max_queue=2).matrix.toarray()
    array([[-1.,  1.,  0.],
           [ 2., -3.,  1.],
           [ 0.,  2., -2.]])
    """
    with running.working_on(model, None):
        space = state_space(model, start, max_queue, max_states, "auto", engine)
        caps = space.capped.ceiling
        if uncapped := [q for q, cap in zip(model.queues, caps, strict=True) if cap == UNLIMITED]:
            raise InputError(
                f"{option('max_queue')}: queue {uncapped[0]!r} has no cap; give it one"
            )
        states = box_states(space, caps)
        matrix = engines.generator(space.assemble(states).rates)
        return Generator(matrix, *states.lattice.decode(states.keys))
