"""A model's generator on a box, as a matrix of the engine's own type."""

from sparsenet.generators.model import Model
from sparsenet.inputs.arguments import MaxQueue
from sparsenet.inputs.starts import Start
from sparsenet.results.export import Generator
from sparsenet.solvers.engines import engine as engines
from sparsenet.sources.opening import open_model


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
    with open_model(
        model, start=start, max_queue=max_queue, max_states=max_states, engine=engine
    ) as source:
        chain = source.whole("a generator")
        states = chain.states
        return Generator(engines.generator(chain.rates), *states.lattice.decode(states.keys))
