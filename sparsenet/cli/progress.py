"""A progress bar on the terminal, for work that lasts."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from sparsenet.core import progress

_DELAY_SECONDS = 0.7


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    if not (wanted and sys.stderr.isatty()):
        yield
        return
    from tqdm import tqdm

    layout = {"leave": False, "delay": _DELAY_SECONDS, "miniters": 0, "dynamic_ncols": True}
    with tqdm(total=1.0, bar_format="{desc}", **layout) as bar:

        def show(activity: str, fraction: float | None) -> None:
            gauge = "" if fraction is None else " {percentage:3.0f}%|{bar:24}|"
            bar.bar_format, bar.desc = f"{{desc}}{gauge} [{{elapsed}}]", activity
            bar.n = fraction or 0.0
            bar.update(0)

        with progress.listening(show):
            yield
