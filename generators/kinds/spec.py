"""The base class of every kind of model, and the lookup of a kind's class."""

from importlib import import_module

from sparsenet.generators.description import Description
from sparsenet.generators.kinds import KINDS
from sparsenet.generators.kinds.fields import Table
from sparsenet.generators.model import Model


class Spec(Table, Description):
    """The checked keys of one kind, less `kind`, `parameters` and `measures`."""

    def build(self) -> Model:
        """The model's queues, environment and events. Raises InputError for a wrong name."""
        raise NotImplementedError

    def way_out(self, queue: str) -> str:
        """The remedy for a kind whose files have a table [queues.X]."""
        is_node = queue in getattr(self, "queues", ()) or "." not in queue
        name = queue if is_node else queue.rpartition(".")[0]
        return f"Under queues.{name}, give a service above 0 and routes that lead out"


def spec_of(kind: str) -> type[Spec]:
    """The class of a kind in KINDS. Its module is imported only now, which keeps start-up short."""
    module, _, name = KINDS[kind].rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)
