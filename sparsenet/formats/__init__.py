"""Chains in other tools' files. A file's first bytes say what it is; its name seldom does."""

import io
import math
import os
import re
import tarfile
from collections.abc import Callable

from sparsenet import files
from sparsenet.core.comm import Comm
from sparsenet.core.compiled import Floats
from sparsenet.core.errors import InputError
from sparsenet.formats import arrays, delimited, market, petsc, prism, storm, umb
from sparsenet.formats.listing import Listing
from sparsenet.formats.text import Text
from sparsenet.matrices import Chain

_PACKED = r"(\.(gz|xz|bz2|zip|tar|tgz))*$"
_MOST_MEMBERS = 10_000
_ONE_FILE = "holds {} files; unpack it, and name the one with the transitions"


def read_chain(path: files.Path, comm: Comm) -> Chain:
    """Collective."""
    name, listing = os.fspath(path), Listing(comm)
    stem, suffix = os.path.splitext(re.sub(_PACKED, "", name, flags=re.IGNORECASE))
    with files.reading(path), files.opened(path) as stream:
        _read(stream, suffix.lower(), listing)
    if suffix.lower() == ".tra":
        _companion(stem, ".sta", prism.read_states, listing)
        _companion(stem, ".lab", _read_labels, listing)
        listing.labels.setdefault("init", [0])  # type: ignore[arg-type]
    with files.reading(path):
        return listing.chain(name)


def _read(stream: io.BufferedReader, suffix: str, listing: Listing, depth: int = 0) -> None:
    head = stream.peek(512)
    if head[257:262] == b"ustar" and not depth:
        _read_tar(stream, suffix, listing)
    elif head.startswith((b"PK\3\4", b"PK\5\6")) and depth < 2:
        _read_zip(stream, suffix, listing, depth)
    elif head.startswith(b"\x93NUMPY"):
        arrays.read_dense(stream, listing)
    elif index := petsc.index_type(head):
        petsc.read(stream, index, listing)
    elif suffix in (".npz", ".npy", ".petsc", ".umb"):
        raise InputError(f"does not begin as a {suffix} file of a matrix does; write it again")
    else:
        text = Text(stream)
        _text_reader(text, suffix)(text, listing)


def _text_reader(text: Text, suffix: str) -> Callable[[Text, Listing], None]:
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


def _read_tar(stream: io.BufferedReader, suffix: str, listing: Listing) -> None:
    members, most, size = {}, files.check_unpacked(0), 0
    with files.decoding("tar"), tarfile.open(fileobj=stream, mode="r|") as archive:
        for count, member in enumerate(archive):
            files.check_unpacked(size := size + abs(member.size), most)
            if count > _MOST_MEMBERS:
                raise InputError(_ONE_FILE.format(f"over {_MOST_MEMBERS:,}"))
            if member.isreg() and not member.issparse() and (file := archive.extractfile(member)):
                members[os.path.normpath(member.name)] = files.read_bytes(file, math.inf)
    if "index.json" in members:
        umb.read(members, listing)
    elif len(members) == 1:
        name, data = members.popitem()
        _read(files.unpacking(io.BytesIO(data)), suffix or os.path.splitext(name)[1], listing, 1)
    else:
        raise InputError(_ONE_FILE.format(len(members)))


def _read_zip(stream: io.BufferedReader, suffix: str, listing: Listing, depth: int) -> None:
    with files.zipped(stream) as archive:
        names = archive.namelist()
        if len(names) != 1:
            arrays.read_sparse(files.arrays_of(archive), listing)
            return
        with files.decoding("zip"):
            member = files.unpacking(archive.open(names[0]))
        _read(member, os.path.splitext(names[0])[1].lower() or suffix, listing, depth + 1)


def _companion(
    stem: str, suffix: str, read: Callable[[Text, Listing], None], listing: Listing
) -> None:
    paths = (stem + s + end for s in (suffix, suffix.upper()) for end in ("", ".gz", ".xz", ".bz2"))
    if path := next(filter(os.path.isfile, paths), None):
        with files.reading(path), files.opened(path) as stream:
            read(Text(stream), listing)


def _read_labels(text: Text, listing: Listing) -> None:
    (storm if text.peek().upper().startswith("#DECLARATION") else prism).read_labels(text, listing)


def read_values(path: files.Path) -> tuple[list[str] | None, Floats]:
    """A value for each state, from text or .npy; and the states' names, if it has them."""
    with files.opened(path) as stream:
        if not stream.peek(8).startswith(b"\x93NUMPY"):
            return delimited.read_column(Text(stream))
        if (values := files.read_array(stream)).dtype.kind not in "biuf":
            raise InputError(f"it holds {values.dtype}; give real numbers")
        return None, values
