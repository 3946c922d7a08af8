from itertools import combinations

import sparsenet as sn


def test_no_two_labels_of_the_scales_meet(example):
    figure = sn.validate(example("modulated-queue"), scale=[1, 1.05, 2]).plot()
    figure.draw_without_rendering()
    ticks = figure.axes[-1].get_xticklabels(which="both")
    assert [tick.get_text() for tick in ticks] == ["1", "2"]
    boxes = [part.get_window_extent() for part in (*ticks, *figure.legends, *figure.axes)]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_a_snapshot_gives_its_time(example):
    assert sn.transient(example("modulated-queue"), 0.25).plot().get_suptitle() == "at time 0.25"
