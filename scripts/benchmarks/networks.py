"""A closed network of two classes, from its description to its means, beside LINE's exact solver.

Both get examples/users-and-disks.toml, each in a process of its own, and solve a small population
first. LINE must be installed: pip install line-solver. Its mean value analysis, which is exact for
this network, is the reference.
"""

import argparse
import multiprocessing
import time
from typing import Any

import numpy as np
from harness import apart, header, row

import sparsenet as sn

SIZES = [(4, 2), (8, 3), (12, 3), (24, 5), (60, 10)]


def model_of(size: tuple[int, int]) -> sn.Model:
    return sn.example("users-and-disks", clerks=size[0], analysts=size[1])


def ours(size: tuple[int, int]) -> tuple[float, Any, int]:
    for own in ((1, 1), (24, 4), size):
        started = time.perf_counter()
        found = sn.stationary(model_of(own), threads=1)
    return time.perf_counter() - started, [q.mean for q in found.queues.values()], found.states


def in_line(size: tuple[int, int]) -> Any:
    """The disks share their server, which has the same means and spares LINE the orders too."""
    import line_solver as line

    spec = model_of(size).spec
    network = line.Network("users")
    nodes = [
        line.Queue(network, name, line.SchedStrategy.PS)
        if queue.servers
        else line.Delay(network, name)
        for name, queue in spec.queues.items()
    ]
    kinds = [
        line.ClosedClass(network, k.name, k.population, nodes[k.home])
        for k in spec.customer_classes
    ]
    routing = network.init_routing_matrix()
    for site in spec.sites():
        for c, service in site.services.items():
            nodes[site.index].set_service(kinds[c], line.Exp(float(service.ending[0])))
            for to, share in spec.routes(c)[site.index].items():
                routing.set(kinds[c], kinds[c], nodes[site.index], nodes[to], share)
    network.link(routing)
    return network


def theirs(size: tuple[int, int], solver: str) -> tuple[float, Any]:
    import line_solver as line

    settings = {"force": True} if solver == "SolverCTMC" else {"method": "exact"}
    for own in ((1, 1), size):
        started = time.perf_counter()
        means = getattr(line, solver)(in_line(own), verbose=False, **settings).getAvgQLen()
    return time.perf_counter() - started, np.asarray(means).sum(axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=120, help="seconds that LINE may take")
    limit = parser.parse_args().limit
    has_failed = False
    header("clerks, analysts", "states", "sparsenet s", "error", "LINE s", "error", "ratio")
    for size in SIZES:
        seconds, means, states = apart(ours, size)
        exact = apart(theirs, size, "SolverMVA")[1]
        cells = [f"over {limit:.0f}", "", ""]
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                if not has_failed:
                    peer, found = pool.apply_async(theirs, (size, "SolverCTMC")).get(limit)
                    cells = [
                        f"{peer:.3g}",
                        f"{np.abs(found / exact - 1).max():.0e}",
                        f"{peer / seconds:.0f}",
                    ]
                else:
                    cells[0] = "not tried"
            except (multiprocessing.TimeoutError, MemoryError):
                has_failed = True
        error = np.abs(means / exact - 1).max()
        row("{}, {}".format(*size), f"{states:,}", f"{seconds:.3g}", f"{error:.0e}", *cells)


if __name__ == "__main__":
    main()
