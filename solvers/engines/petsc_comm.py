"""The ranks of an MPI job, whose vectors are exchanged by PETSc's scatters."""

import pickle
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI
from mpi4py.util import pkl5

from sparsenet.core.errors import EngineError
from sparsenet.core.kernels.compiled import Array, Floats, Ints
from sparsenet.core.parallel.comm import Comm, Halo

# After MPI: a PETSc built by pip finds its MPI library only if that is already loaded.
petsc4py.init(["sparsenet", "-no_signal_handler"])
from petsc4py import PETSc  # noqa: E402

_MOST_ITEMS = 2**31 - 1  # the longest message before MPI 4; longer ones go by pkl5, in blocks


class ScatterHalo(Halo):
    """Exchanges ghost values by a PETSc scatter, whose vectors borrow the caller's array."""

    def __init__(self, comm: "PetscComm", owned: int, ghosts: Ints) -> None:
        size = comm.sum(owned)
        comm.check_indices(size)
        PETSc.garbage_cleanup(comm.mpi)  # petsc4py defers destroying parallel objects until asked
        self.owned = owned
        self.parallel = PETSc.Vec().createMPI((owned, size), comm=comm.mpi)
        self.ghosts = PETSc.Vec().createSeq(len(ghosts), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(ghosts.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self.scatter = PETSc.Scatter().create(self.parallel, wanted, self.ghosts, None)

    def update(self, x: Floats) -> None:
        self._run(x, self.parallel, self.ghosts, PETSc.InsertMode.INSERT_VALUES, "forward")

    def accumulate(self, x: Floats) -> None:
        self._run(x, self.ghosts, self.parallel, PETSc.InsertMode.ADD_VALUES, "reverse")

    def _run(self, x: Floats, source: Any, target: Any, insert: Any, direction: str) -> None:
        self.parallel.placeArray(x[: self.owned])
        self.ghosts.placeArray(x[self.owned :])
        self.scatter.scatter(source, target, insert, direction)
        self.parallel.resetArray()
        self.ghosts.resetArray()


class PetscComm(Comm):
    """The `Comm` of an MPI communicator."""

    engine = "petsc"

    def __init__(self, mpi: Any = MPI.COMM_WORLD) -> None:
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise EngineError(
                f"this PETSc computes in {np.dtype(PETSc.ScalarType)}; use one configured with "
                "--with-scalar-type=real --with-precision=double"
            )
        self.mpi = mpi
        self.rank = mpi.rank
        self.size = mpi.size
        self._unlimited = pkl5.Intracomm(mpi)

    def check_indices(self, count: int) -> None:
        """Raise EngineError if PETSc's integers cannot number so many rows."""
        if count > np.iinfo(PETSc.IntType).max:
            raise EngineError(
                f"{count:,} is past this PETSc's 32-bit indices; "
                "use one configured with --with-64-bit-indices"
            )

    def sum(self, value: Any) -> Any:
        return self._reduce(value, MPI.SUM)

    def max(self, value: Any) -> Any:
        return self._reduce(value, MPI.MAX)

    def min(self, value: Any) -> Any:
        return self._reduce(value, MPI.MIN)

    def _reduce(self, value: Any, operation: Any) -> Any:
        result = np.array(value, order="C")
        self.mpi.Allreduce(MPI.IN_PLACE, result, operation)
        return result if result.ndim else result.item()

    def allgather(self, value: Any) -> list[Any]:
        whole, counts = self._joined(np.frombuffer(pickle.dumps(value, 5), np.uint8))
        ends = counts.cumsum().tolist()
        return [pickle.loads(whole.data[a:b]) for a, b in zip([0, *ends], ends, strict=False)]

    def concatenate(self, part: Array) -> Array:
        return self._joined(part)[0]

    def _joined(self, part: Array) -> tuple[Array, Ints]:
        """The parts of all the ranks end to end, and their lengths."""
        counts = np.empty(self.size, np.int64)
        self.mpi.Allgather(np.array([len(part)], np.int64), counts)
        if counts.sum() > _MOST_ITEMS:
            return np.concatenate(self._unlimited.allgather(part)), counts
        whole = np.empty(counts.sum(), part.dtype)
        self.mpi.Allgatherv(np.ascontiguousarray(part), [whole, counts])
        return whole, counts

    def alltoall(self, counts: Ints, *arrays: Array) -> tuple[Array, ...]:
        counts = np.array(counts, np.int64)
        incoming = np.empty(self.size, np.int64)
        self.mpi.Alltoall(counts, incoming)
        if self.max(max(counts.sum(), incoming.sum())) > _MOST_ITEMS:
            runs = (np.split(array, counts.cumsum()[:-1]) for array in arrays)
            return (incoming, *(np.concatenate(self._unlimited.alltoall(own)) for own in runs))
        received = [np.empty(incoming.sum(), array.dtype) for array in arrays]
        for array, buffer in zip(arrays, received, strict=True):
            self.mpi.Alltoallv([np.ascontiguousarray(array), counts], [buffer, incoming])
        return (incoming, *received)

    def stream(self, part: Any) -> Iterator[Any]:
        if self.rank:
            self._unlimited.ssend(part, dest=0)
            return
        yield part
        for source in range(1, self.size):
            yield self._unlimited.recv(source=source)

    def halo(self, owned: int, ghosts: Ints) -> Halo:
        return ScatterHalo(self, owned, ghosts) if self.size > 1 else Halo()

    def ranks_per_node(self) -> int:
        return self._ranks_per_node

    @cached_property
    def _ranks_per_node(self) -> int:
        node = self.mpi.Split_type(MPI.COMM_TYPE_SHARED)
        count = self.max(node.size)
        node.Free()
        return count
