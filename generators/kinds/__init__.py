"""The kinds of model. Each is a `Spec`: what a file may say, and the events that it means."""

# Each kind's class, as module.Class in this folder. Its line here also gives it a place in the
# JSON Schema and a function, such as `sparsenet.infinite_server`.
KINDS = {
    "jackson": "jackson.Jackson",
    "network": "network.Network",
    "infinite-server": "infinite_servers.general.InfiniteServer",
    "unreliable-links": "infinite_servers.unreliable_links.UnreliableLinks",
    "events": "events.Events",
    "retrial-network": "infinite_servers.retrial.RetrialNetwork",
    "rerouting-network": "infinite_servers.detours.ReroutingNetwork",
    "storage-network": "infinite_servers.storage.StorageNetwork",
    "modulated": "infinite_servers.modulated.Modulated",
    "common-inputs": "infinite_servers.inputs.CommonInputs",
}
FUNCTIONS = {kind.replace("-", "_"): kind for kind in KINDS}
