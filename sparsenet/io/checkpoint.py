"""Saving a solve as it goes, so that the same command can resume it on any number of ranks.

Each rank writes its own part of each array. The index, `checkpoint.json`, names the parts and is
replaced last, so that a kill during a save leaves the previous checkpoint whole.
"""

import json
import os
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from sparsenet.core.errors import InputError
from sparsenet.core.kernels.compiled import Array
from sparsenet.core.notes import warn
from sparsenet.core.parallel.comm import Comm
from sparsenet.io import files, output

FORMAT_VERSION = 1
USUAL_SECONDS = 300.0  # between saves
_INDEX = "checkpoint.json"
_MAX_BYTES = 1 << 28  # of the index
_LOCK = "checkpoint.lock"
_PATIENCE = 5.0  # seconds to wait for the lock, by which a killed job's ranks will have gone
_UNCHECKED = (
    "is from an earlier release, and does not record the values that rate functions read; "
    "if those have changed, remove it and run again"
)
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class Checkpoint:
    """A folder in which one problem's progress is saved.

    digests: identify the problem. The first is saved, and any of them is accepted on resuming.
    seconds: the time between saves.
    heard:   the signals that have asked for a save since the last one.
    facts:   the small values that an earlier run saved; `read` gives its arrays.
    """

    def __init__(
        self, folder: Path, comm: Comm, digests: list[str], seconds: float, heard: set[int]
    ) -> None:
        self.folder = folder
        self.comm = comm
        self.digests = digests
        self.seconds = seconds
        self.last = time.monotonic()
        self.heard = heard
        self.index = self._read_index()
        self.facts: Mapping[str, Any] = self.index.get("facts", {})

    def is_due(self) -> bool:
        """Whether this rank has had a signal, or has waited long enough since the last save."""
        return bool(self.heard) or time.monotonic() - self.last >= self.seconds

    def save(self, facts: Mapping[str, Any], **arrays: Array) -> None:
        """Save the `facts` and this rank's part of each array, and exit if SIGTERM came.
        Collective.
        """
        comm = self.comm
        heard = set(self.heard)
        tag = comm.allgather(uuid.uuid4().hex[:12])[0]
        problem = ""
        try:
            for name, part in arrays.items():
                with output.atomic(self.folder / f"part-{tag}-{name}-{comm.rank}.npy") as file:
                    np.save(file, part)
        except InputError as error:
            problem = str(error)
        problem = next(filter(None, comm.allgather(problem)), "")
        if problem:
            raise InputError(problem)
        sizes = comm.allgather(max(map(len, arrays.values()), default=0))
        index = {
            "format_version": FORMAT_VERSION,
            "subject": self.digests[0],
            "tag": tag,
            "sizes": sizes,
            "facts": facts,
        }
        output.on_first_rank(comm, lambda: self._publish(index))
        self.last = time.monotonic()
        self.heard -= heard
        if comm.max(int(signal.SIGTERM in heard)):
            if comm.rank == 0:
                print(f"stopped; the same command resumes from {self.folder}", file=sys.stderr)
            raise SystemExit(128 + signal.SIGTERM)

    def read(self, name: str, first: int, stop: int) -> Array:
        """The entries from `first` up to `stop` of a saved array, however it was shared out."""
        parts = list[Array]()
        at = 0
        last = len(self.index["sizes"]) - 1
        for rank, size in enumerate(self.index["sizes"]):
            path = self.folder / f"part-{self.index['tag']}-{name}-{rank}.npy"
            is_needed = max(at, first) < min(at + size, stop)
            if is_needed or (rank == last and not parts):  # an empty share needs a type too
                with files.reading(path), open(path, "rb") as file:
                    whole = files.read_array(file)
                    if whole.shape != (size,) or not (whole >= 0).all():
                        raise InputError("is damaged; remove the checkpoint to start afresh")
                parts.append(whole[max(first - at, 0) : max(stop - at, 0)].copy())
            at += size
        return np.concatenate(parts)

    @property
    def size(self) -> int:
        """The length of the saved arrays; 0 if there are none."""
        return sum(self.index.get("sizes", ()))

    def _read_index(self) -> dict[str, Any]:
        """The saved index, or {} if there is none. That of another problem is refused."""
        path = self.folder / _INDEX
        if not path.exists():
            return {}
        with files.reading(path):
            try:
                index = json.loads(files.read_text(path, _MAX_BYTES))
                version = index["format_version"]
                subject = index["subject"]
                sum(index["sizes"])  # fails unless they are numbers
                if not (index["tag"].isalnum() and isinstance(index["facts"], dict)):
                    raise ValueError
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                raise InputError("is not a checkpoint; remove it, or name another folder") from None
            if version != FORMAT_VERSION:
                raise InputError(f"has version {version!r} of the format; upgrade sparsenet")
            if subject not in self.digests:
                raise InputError(
                    "is the checkpoint of another model, or of other parameters, caps or start; "
                    "name another folder, or remove this one"
                )
        if subject != self.digests[0]:
            warn(self.comm, [f"{path} {_UNCHECKED}"])
        return index

    def _publish(self, index: dict[str, Any]) -> None:
        """Replace the index, and then remove the parts and drafts that it does not name."""
        with output.atomic(self.folder / _INDEX) as file:
            file.write(json.dumps(index).encode())
        for pattern in ("part-" + "[0-9a-f]" * 12 + "-*.npy", ".sparsenet-*.tmp"):
            for path in self.folder.glob(pattern):
                if index["tag"] not in path.name:
                    path.unlink(missing_ok=True)


def _claim(folder: Path, held: ExitStack) -> None:
    """Lock the folder until `held` closes. The system releases the lock if the process dies."""
    from filelock import FileLock, Timeout

    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    output.check_target(folder / _INDEX)
    try:
        held.enter_context(FileLock(folder / _LOCK, _PATIENCE))
        held.callback((folder / _LOCK).unlink, missing_ok=True)
    except Timeout:
        raise InputError(
            f"{folder}: another job is using this checkpoint; wait for it, or name another folder"
        ) from None
    except (OSError, NotImplementedError):  # a file system with no locks
        pass


@contextmanager
def checkpointing(
    folder: str | os.PathLike[str] | None,
    comm: Comm,
    subject: Callable[[], list[str]],
    seconds: float,
) -> Iterator[Checkpoint | None]:
    """Open the checkpoint in `folder`, or yield None if there is no folder. Collective.

    `subject` computes the problem's digests. Within the block, SIGTERM and SIGUSR1 ask for a save.
    """
    if folder is None:
        yield None
        return
    heard = set[int]()
    can_listen = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, lambda came, _: heard.add(came))
        for number in (_SIGNALS if can_listen else ())
    }
    try:
        with ExitStack() as held:
            output.on_first_rank(comm, lambda: _claim(Path(folder), held))
            yield Checkpoint(Path(folder), comm, subject(), seconds, heard)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if comm.max(int(signal.SIGTERM in heard)):
        raise SystemExit(128 + signal.SIGTERM)
