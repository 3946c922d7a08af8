"""Models from the papers that several tests take."""

import sparsenet as sn


def tandem(arrival, first, second, failure, repair, loss):
    """Two infinite-server queues joined by a link that fails (Mandjes, Starreveld and Bekker)."""
    queues = {
        "a": {"arrival": arrival, "service": first, "routes": {"b": 1}},
        "b": {"service": second},
    }
    block = {"links": [["a", "b"]], "failure": failure, "repair": repair, "loss": loss}
    return sn.unreliable_links(queues=queues, blocks={"ab": block})
