"""Run under mpiexec: every rank compares the PETSc engine with its own SciPy solve."""

import warnings

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from support import EXAMPLES, oracle
from support.random_models import KINDS

import sparsenet as sn

WORLD = MPI.COMM_WORLD


def example(name, **parameters):
    return sn.load(EXAMPLES / f"{name}.toml", **parameters)


def agree(model, **options):
    ours, serial = (sn.stationary(model, engine=e, **options) for e in ("petsc", "scipy"))
    parts = WORLD.allgather(oracle.as_dict(ours))
    assert sum(map(len, parts)) == ours.states
    whole = {state: p for part in parts for state, p in part.items()}
    assert oracle.distance(whole, oracle.as_dict(serial)) < 2e-8
    np.testing.assert_allclose(ours.covariance, serial.covariance, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose([*ours.rates.values()], [*serial.rates.values()], atol=1e-5)
    return [len(part) for part in parts]


def check_stationary():
    for seed, kind in enumerate(KINDS * 2):
        agree(sn.from_dict(kind(seed)))
        agree(sn.from_dict(kind(seed)), max_queue=6)
    shares = agree(example("retrial"))
    assert max(shares) < 1.1 * sum(shares) / WORLD.size
    for method in ("gth", "lu", "bicgstab", "gmres", "multilevel"):
        agree(example("reflection-tandem"), max_queue=30, method=method)
    assert sn.validate(example("reflection-reversible")).holds


def check_ranks_without_states():
    for capacity in (0, 1):
        model = sn.jackson(queues={"a": {"arrival": 1, "service": 2, "capacity": capacity}})
        for method in ("auto", "multilevel", "gmres"):
            assert (0 in agree(model, method=method)) == (WORLD.size > capacity + 1)


def check_closed_classes():
    switches = [{"from": "x", "to": to, "rate": rate} for to, rate in (("y", 1), ("z", 3))]
    arrivals = [{"rate": 2, "into": {"a": 1}, "when": ["x", "y"]}]
    tables = {"arrivals": arrivals, "flows": [{"from": "a", "rate": 1}], "switches": switches}
    agree(sn.infinite_server(queues=["a"], environment=["x", "y", "z"], **tables))


def check_matrix():
    ours, serial = (sn.generator(example("retrial"), 12, engine=e) for e in ("petsc", "scipy"))
    first, stop = ours.matrix.getOwnershipRange()
    rows = sp.csr_array(ours.matrix.getValuesCSR()[::-1], shape=(stop - first, ours.matrix.size[1]))
    assert abs(rows - serial.matrix[first:stop]).max() == 0


if __name__ == "__main__":
    warnings.simplefilter("ignore", sn.SparsenetWarning)
    for check in [f for name, f in globals().items() if name.startswith("check_")]:
        check()
    if WORLD.rank == 0:
        print(f"agreed on {WORLD.size}")
