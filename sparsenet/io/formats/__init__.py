"""Chains in other tools' files. A file's first bytes say what it is; its name seldom does."""

import io
import math
import os
import re
import tarfile
from collections.abc import Callable

from sparsenet.core.chain import Chain
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import InputError
from sparsenet.io import files
from sparsenet.io.formats import arrays, delimited, market, petsc, prism, storm, umb
from sparsenet.io.formats.triplets import Triplets
from sparsenet.io.text import Text

_PACKED = r"(\.(gz|xz|bz2|zip|tar|tgz))*$"
_MOST_MEMBERS = 10_000
_ONE_FILE = "holds {} files; unpack it, and name the one with the transitions"


def read_chain(path: files.Path, comm: Comm) -> Chain:
    """Collective."""
    name, triplets = os.fspath(path), Triplets(comm)
    stem, suffix = os.path.splitext(re.sub(_PACKED, "", name, flags=re.IGNORECASE))
    with files.reading(path), files.opened(path) as stream:
        _read(stream, suffix.lower(), triplets)
    if suffix.lower() == ".tra":
        _companion(stem, ".sta", prism.read_states, triplets)
        _companion(stem, ".lab", _read_labels, triplets)
        triplets.labels.setdefault("init", [0])  # type: ignore[arg-type]
    with files.reading(path):
        return triplets.chain(name)


def _read(stream: io.BufferedReader, suffix: str, triplets: Triplets, depth: int = 0) -> None:
    head = stream.peek(512)
    if head[257:262] == b"ustar" and not depth:
        _read_tar(stream, suffix, triplets)
    elif head.startswith((b"PK\3\4", b"PK\5\6")) and depth < 2:
        _read_zip(stream, suffix, triplets, depth)
    elif head.startswith(b"\x93NUMPY"):
        arrays.read_dense(stream, triplets)
    elif index := petsc.index_type(head):
        petsc.read(stream, index, triplets)
    elif suffix in (".npz", ".npy", ".petsc", ".umb"):
        raise InputError(f"does not begin as a {suffix} file of a matrix does; write it again")
    else:
        text = Text(stream)
        _text_reader(text, suffix)(text, triplets)


def _text_reader(text: Text, suffix: str) -> Callable[[Text, Triplets], None]:
    first = text.peek().lower()
    if not first:
        raise InputError("is empty; write it again")
    if first.startswith("%%matrixmarket") or suffix == ".mtx":
        return market.read
    if first.startswith(("//", "@type")) or suffix == ".drn":
        return storm.read_drn
    is_tra = suffix in (".tra", ".pexp")
    if first in prism.KINDS or (is_tra and first[0].isalpha() and len(first) < 20):
        return storm.read
    return prism.read if is_tra or re.match(r"#\s*transitions \(", first) else delimited.read


def _read_tar(stream: io.BufferedReader, suffix: str, triplets: Triplets) -> None:
    members, most, size = {}, files.check_unpacked(0), 0
    with files.decoding("tar"), tarfile.open(fileobj=stream, mode="r|") as archive:
        for count, member in enumerate(archive):
            files.check_unpacked(size := size + abs(member.size), most)
            if count > _MOST_MEMBERS:
                raise InputError(_ONE_FILE.format(f"over {_MOST_MEMBERS:,}"))
            if member.isreg() and not member.issparse() and (file := archive.extractfile(member)):
                members[os.path.normpath(member.name)] = files.read_bytes(file, math.inf)
    if "index.json" in members:
        umb.read(members, triplets)
    elif len(members) == 1:
        name, data = members.popitem()
        _read(files.unpacking(io.BytesIO(data)), suffix or os.path.splitext(name)[1], triplets, 1)
    else:
        raise InputError(_ONE_FILE.format(len(members)))


def _read_zip(stream: io.BufferedReader, suffix: str, triplets: Triplets, depth: int) -> None:
    with files.zipped(stream) as archive:
        names = archive.namelist()
        if len(names) != 1:
            arrays.read_sparse(files.arrays_of(archive), triplets)
            return
        with files.decoding("zip"):
            member = files.unpacking(archive.open(names[0]))
        _read(member, os.path.splitext(names[0])[1].lower() or suffix, triplets, depth + 1)


def _companion(
    stem: str, suffix: str, read: Callable[[Text, Triplets], None], triplets: Triplets
) -> None:
    paths = (stem + s + end for s in (suffix, suffix.upper()) for end in ("", ".gz", ".xz", ".bz2"))
    if path := next(filter(os.path.isfile, paths), None):
        with files.reading(path), files.opened(path) as stream:
            read(Text(stream), triplets)


def _read_labels(text: Text, triplets: Triplets) -> None:
    (storm if text.peek().upper().startswith("#DECLARATION") else prism).read_labels(text, triplets)


def read_values(path: files.Path) -> tuple[list[str] | None, Floats]:
    """A value for each state, from text or .npy; and the states' names, if it has them."""
    with files.opened(path) as stream:
        if not stream.peek(8).startswith(b"\x93NUMPY"):
            return delimited.read_column(Text(stream))
        if (values := files.read_array(stream)).dtype.kind not in "biuf":
            raise InputError(f"it holds {values.dtype}; give real numbers")
        return None, values
