"""Text in each encoding that the manual names, whole and in blocks."""

import codecs
import io
import tracemalloc
import warnings

import pytest

import sparsenet as sn
from sparsenet.io import files
from sparsenet.io.text import Text

ENCODINGS = {
    "utf-8": b"",
    "utf-8-sig": b"",
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
    "cp1252": b"",
}
NAMES = ["é", "té", "Zürich", "€", "°C", "\u00d7", "a\u2013b", "\u201ca\u201d", "coding: cp1252 é"]
SHAPES = ["{}", "{}\n", "from,to,rate\n{0},b,2\nb,{0},3\n", "# {}\n" + "1 2 3e-4\n" * 50]


def decoded(data):
    """The text, and whether it came with a warning."""
    with warnings.catch_warnings(record=True, action="always") as heard:
        return "".join(files.text_blocks(io.BytesIO(data))), bool(heard)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_short_files_with_one_odd_letter(encoding):
    for text in (shape.format(name) for shape in SHAPES for name in NAMES):
        data = ENCODINGS[encoding] + text.encode(encoding)
        assert decoded(data) == (text, encoding == "cp1252")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_block_may_end_anywhere(monkeypatch, encoding):
    monkeypatch.setattr(files, "_TEXT_BLOCK", 16)
    for padding in range(40):
        text = "x" * padding + "\n€é,b\nb,é€\n\nend"
        data = ENCODINGS[encoding] + text.replace("\n", "\r\n").encode(encoding)
        with warnings.catch_warnings(action="ignore"):
            pieces = list(Text(io.BytesIO(data)).pieces())
        assert "".join(piece for piece, _ in pieces) == text
        assert all(piece.endswith("\n") for piece, _ in pieces[:-1])
        last, number = pieces[-1]
        assert number + last.count("\n") == 5


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_large_file_is_streamed_and_its_last_line_may_decide(encoding):
    stream = io.BytesIO(b"0,1,0.5\n" * 2**22 + "1,café,2\n".encode(encoding))
    tracemalloc.start()
    with warnings.catch_warnings(action="ignore"):
        ends = [block[-9:] for block in files.text_blocks(stream)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "".join(ends).endswith("1,café,2\n")
    assert peak < 2**24  # half of the file


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("a,b\n".encode("utf-16-le"), "byte order mark"),
        (b"a\x81,b\n", "encoding"),
        ("é,b\n".encode() * 9 + "é,b\n".encode("cp1252"), "two encodings"),
        ("é,b\n".encode() * 9 + "é".encode()[:1], "cut short"),
    ],
)
def test_refusals(monkeypatch, data, cause):
    monkeypatch.setattr(files, "_TEXT_BLOCK", 16)
    with pytest.raises(sn.InputError, match=cause):
        decoded(data)
