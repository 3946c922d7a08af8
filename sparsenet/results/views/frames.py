"""Results as pandas tables."""

from typing import Any

import numpy as np

from sparsenet.core.errors import EngineError
from sparsenet.results.views.plain import plain
from sparsenet.results.views.saving import Savable, Stored, comm_of


def frame(result: Savable, *, is_summary: bool = False) -> Any:
    """The table that a CSV file of the result would hold; under MPI, this rank's states."""
    try:
        import pandas as pd
    except ImportError:
        raise EngineError("to_pandas needs pandas; install it with 'pip install pandas'") from None
    if records := result.records():
        return pd.DataFrame(records)
    if is_summary or (stored := result.stored()) is None:
        return pd.json_normalize(plain(result))
    rows = np.atleast_2d(stored.probability)
    comm = comm_of(result)
    first = comm.offsets(rows.shape[1])[comm.rank]
    columns = [(name, np.tile(x, len(rows))) for name, x in _states(stored, first, rows.shape[1])]
    times = [("time", np.repeat(stored.times, rows.shape[1]))] if stored.times else []
    numbers = [(stored.title, rows.ravel()), *stored.more.items()]
    return pd.concat([pd.Series(x, name=n) for n, x in [*times, *columns, *numbers]], axis=1)


def _states(stored: Stored, first: int, count: int) -> list[tuple[str, Any]]:
    if not (stored.states and stored.model):
        own = np.arange(first, first + count)
        return [("state", np.array(stored.names, object)[own] if stored.names else own)]
    lengths, environment = stored.states.lattice.decode(stored.states.keys)
    labels = stored.model.environment.labels(environment)
    return [
        *zip(stored.model.columns, stored.model.shown(lengths), strict=True),
        ("environment", labels),
    ]
