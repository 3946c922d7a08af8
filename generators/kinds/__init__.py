"""The kinds of model. Each is a `Spec`: what a file may say, and the events that it means."""

from sparsenet.generators.kinds.detours import ReroutingNetwork
from sparsenet.generators.kinds.events import Events
from sparsenet.generators.kinds.infinite_server import InfiniteServer
from sparsenet.generators.kinds.inputs import CommonInputs
from sparsenet.generators.kinds.jackson import Jackson
from sparsenet.generators.kinds.modulated import Modulated
from sparsenet.generators.kinds.retrial import RetrialNetwork
from sparsenet.generators.kinds.spec import Spec
from sparsenet.generators.kinds.storage import StorageNetwork
from sparsenet.generators.kinds.unreliable_links import UnreliableLinks

KINDS: dict[str, type[Spec]] = {
    "jackson": Jackson,
    "infinite-server": InfiniteServer,
    "unreliable-links": UnreliableLinks,
    "events": Events,
    "retrial-network": RetrialNetwork,
    "rerouting-network": ReroutingNetwork,
    "storage-network": StorageNetwork,
    "modulated": Modulated,
    "common-inputs": CommonInputs,
}
