"""Results in a notebook."""

import pytest

import sparsenet as sn


def test_pandas_and_html():
    model = sn.jackson(queues={"<b>": {"arrival": 1, "service": 2}})
    table = (found := sn.stationary(model)).to_pandas()
    assert table["<b>"] @ table["probability"] == pytest.approx(1)
    assert "&lt;b&gt;" in found._repr_html_()
    course = sn.transient([[0, 2], [3, 0]], [0, 100], start=0).to_pandas()
    assert course["probability"].tolist() == pytest.approx([1, 0, 0.6, 0.4])
    assert sn.moments(model).to_pandas()["raw"].tolist() == pytest.approx([1, 3])
