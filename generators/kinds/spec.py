"""What every kind of model shares."""

from sparsenet.generators.kinds.fields import Table
from sparsenet.generators.model import Model


class Spec(Table):
    """The checked keys of one kind, less `kind`, `parameters` and `measures`."""

    def build(self) -> Model:
        """The model's queues, environment and events. Raises InputError for a wrong name."""
        raise NotImplementedError
