"""What every kind of model shares."""

from importlib import import_module

from sparsenet.generators.kinds import KINDS
from sparsenet.generators.kinds.fields import Table
from sparsenet.generators.model import Model


class Spec(Table):
    """The checked keys of one kind, less `kind`, `parameters` and `measures`."""

    def build(self) -> Model:
        """The model's queues, environment and events. Raises InputError for a wrong name."""
        raise NotImplementedError


def spec_of(kind: str) -> type[Spec]:
    module, _, name = KINDS[kind].partition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)
