import pytest
from support import ROOT

import sparsenet as sn

QUEUE = 'kind = "jackson"\n[parameters]\nload = 1\n[queues."café"]\narrival = "load"\nservice = 2\n'
LINKS = 'kind = "unreliable-links"\n[queues.a]\nservice = 1\n[blocks.b]\nfailure = 1\nrepair = 1\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_encodings_and_letter_case(tmp_path, encoding):
    text = QUEUE.replace('kind = "jackson"', 'Kind = "Jackson"').replace("\n", "\r\n")
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    assert sn.stationary(sn.load(tmp_path / "m.toml")).mean("café") == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (QUEUE + "servrs = 2", ["queues.café", "'servrs'", "did you mean 'servers'"]),
        (QUEUE + "routes = { cafe = 0.5 }", ["routes", "did you mean 'café'"]),
        (QUEUE + 'routes = { "café" = 0.7, b = 0.7 }', ["sum to 1.4"]),
        (QUEUE + "capacity = 1.5", ["capacity", "1.5", "whole number"]),
        (QUEUE.replace("= 2", "= -2"), ["service", "-2", "0 or more"]),
        (QUEUE.replace("= 2", "= nan"), ["service", "finite"]),
        (QUEUE.replace('"load"', '"laod"'), ["arrival", "did you mean 'load'"]),
        (QUEUE.replace("= 1", '= "2 * load"'), ["define each other"]),
        (QUEUE + '[measures]\nm = "b > 1"', ["measures.m", "'b'"]),
        (QUEUE.replace("jackson", "jakson"), ["did you mean 'jackson'"]),
        ("version = 99\n" + QUEUE, ["version", "upgrade"]),
        (QUEUE + "service = ", ["not valid TOML", "line 7"]),
        (LINKS + 'links = [["a", "z"]]', ["blocks.b.links", "'z'"]),
        ("", ["is empty"]),
        ("[queues]", ["'kind' is missing"]),
    ],
)
def test_mistakes_name_the_file_the_place_and_the_remedy(tmp_path, text, words):
    (tmp_path / "m.toml").write_text(text + "\n", encoding="utf-8")
    with pytest.raises(sn.InputError) as caught:
        sn.load(tmp_path / "m.toml")
    for word in ["m.toml", *words]:
        assert word in str(caught.value)


def test_parameters_can_be_replaced(example):
    assert example("degraded-jackson", load="6/5").parameters == {"load": 1.2}
    with pytest.raises(sn.InputError, match="did you mean 'load'"):
        example("degraded-jackson", lod=1)


@pytest.mark.parametrize("quotes", ["\u201c\u201d", "\u2018\u2019", "\u201e\u201c", '\u201c"'])
def test_a_file_from_a_word_processor(tmp_path, quotes):
    text = "kind\u00a0= <jackson>\n[parameters]\nless = \u22121  # \u201cless\u201d\n"
    text += '[queues."Al\u2019s"]\narrival = 1\nservice = <2 \u00d7 2 + less>\n'
    (tmp_path / "m.toml").write_text(text.translate(str.maketrans("<>", quotes)), "utf-8")
    assert sn.stationary(sn.load(tmp_path / "m.toml")).mean("Al\u2019s") == pytest.approx(0.5)


def test_a_curly_quote_that_cannot_be_mended_is_named(tmp_path):
    (tmp_path / "m.toml").write_text(QUEUE.replace('"load"', '"load\u201d'), "utf-8")
    with pytest.raises(sn.InputError, match=r"line 5.*curly quote"):
        sn.load(tmp_path / "m.toml")


def test_a_sum_of_a_thousand_terms(tmp_path):
    (tmp_path / "m.toml").write_text(QUEUE.replace('"load"', f'"{"load / 1000 + " * 1000}0"'))
    assert sn.stationary(sn.load(tmp_path / "m.toml")).mean("café") == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "mean"), [("curly-quotes.toml", 0.5), ("long-sum.toml", 301 / 99)]
)
def test_files_as_people_write_them(name, mean):
    (queue,) = sn.stationary(sn.load(ROOT / "tests/io/files" / name)).queues.values()
    assert queue.mean == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("service = .5", "a digit on each side"),
        ("service = [1, 2.]", "a digit on each side"),
        ("service = 2,5", "a point and no comma"),
        ("service = 1/3", "in quotes"),
        ("service = 2 * load  # it's doubled", "in quotes"),
        ("routes = { b = load }", "in quotes"),
        ("service: 2", "no colon"),
        ("service = True", "small letters"),
        ("routes = {\nb = 1 }", "on one line"),
        ("arrival = 2", "given twice"),
        ('{"service": 2}', "JSON"),
        ("service = 1e-400", "too small for a double"),
    ],
)
def test_a_slip_in_toml_gets_its_remedy(tmp_path, line, remedy):
    (tmp_path / "m.toml").write_text(QUEUE.replace("service = 2", line), "utf-8")
    with pytest.raises(sn.InputError, match=remedy):
        sn.load(tmp_path / "m.toml")


def test_every_number_may_be_text(tmp_path):
    (tmp_path / "m.toml").write_text('version = "1"\n' + QUEUE.replace("2", '"2"'), "utf-8")
    assert sn.stationary(sn.load(tmp_path / "m.toml")).mean("café") == pytest.approx(1)
