"""The kinds of model. Each is a `Spec`: what a file may say, and the events that it means."""

# Each kind's class, as module.Class in this folder. Its line here also gives it a place in the
# JSON Schema and a function, such as `sparsenet.infinite_server`.
KINDS = {
    "jackson": "jackson.Jackson",
    "network": "network.Network",
    "infinite-server": "infinite_server.InfiniteServer",
    "unreliable-links": "unreliable_links.UnreliableLinks",
    "events": "events.Events",
    "retrial-network": "retrial.RetrialNetwork",
    "rerouting-network": "detours.ReroutingNetwork",
    "storage-network": "storage.StorageNetwork",
    "modulated": "modulated.Modulated",
    "common-inputs": "inputs.CommonInputs",
}
FUNCTIONS = {kind.replace("-", "_"): kind for kind in KINDS}
