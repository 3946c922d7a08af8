"""Random chains, written as people write tables, and a reader that follows an error's advice."""

import re
from dataclasses import dataclass, field

import numpy as np

import sparsenet as sn
from support import ROOT

NAMES = [
    ["sun", "rain", "fog", "snow", "hail"],
    ["0", "1", "2", "3", "4"],
    ["1", "2", "3", "4", "5"],
    ["10", "20", "30", "40", "50"],
    ["S1", "S2", "S3", "S4", "S5"],
    ["l", "m", "n", "p", "q"],
    ["start", "end", "mid", "late", "new"],
    ["None", "All", "Some", "Few", "Most"],
    ["0", "1", "2+", "gone", "back"],
    ["Growth", "Value", "Profit", "Loss", "Share"],
]
ENDS = [
    ("from", "to"),
    ("Source", "Target"),
    ("state", "next_state"),
    ("i", "j"),
    ("before", "after"),
    ("u", "v"),
    ("s1", "s2"),
]
HEADINGS = {
    "rates": ["rate", "lambda", "Rate (1/h)", "weight", "flux"],
    "probabilities": ["p", "prob", "Probability", "value"],
    "counts": ["count", "n", "Freq", "weight", "volume", "number of moves"],
    "percent": ["%", "percent"],
}
FURTHER = ["ID", "Year", "patient", "time", "Order number", "delay_hours", "cost", "age", "size"]


def written(folder, text):
    """The sample file of this name, or a new file in which slashes between spaces end the lines."""
    if re.fullmatch(r"[\w.-]+\.(csv|txt|xlsx|xml)", text):
        return ROOT / "tests/io/files" / text
    (folder / "t.csv").write_text(text.replace(" / ", "\n") + "\n", "utf-8")
    return folder / "t.csv"


@dataclass
class Table:
    """The rows of a table, its chain, and the true value of each option that might be asked for."""

    rows: list
    names: list | None
    moves: np.ndarray  # rates or probabilities
    truth: dict = field(default_factory=dict)

    def text(self):
        return "".join(",".join(map(str, row)) + "\n" for row in self.rows)

    def law(self):
        size = len(self.moves)
        generator = self.moves - np.diag(self.moves.sum(axis=1))
        system = np.vstack([generator.T, np.ones(size)])
        solved = np.linalg.lstsq(system, np.eye(size + 1)[-1], rcond=None)[0]
        return dict(zip(self.names or map(str, range(size)), solved, strict=True))


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def drawn(rng):
    size = pick(rng, [2, 3, 3, 3, 4, 5])
    values = pick(rng, list(HEADINGS))
    numbers = rng.integers(1, pick(rng, [3, 10, 90]), (size, size))
    numbers *= rng.random((size, size)) < pick(rng, [0, 0.5, 1])
    numbers += np.roll(np.eye(size, dtype=int), 1, axis=1)
    if values == "rates":
        np.fill_diagonal(numbers, 0)
        numbers = numbers * pick(rng, [1, 0.25])
    elif values != "counts":
        numbers = np.array([rng.multinomial(100 - row.any(), row / row.sum()) for row in numbers])
        numbers += np.roll(np.eye(size, dtype=int), 1, axis=1)
        numbers = numbers / 100 if values == "probabilities" else numbers
    moves = numbers if values == "rates" else numbers / numbers.sum(axis=1, keepdims=True)
    names = pick(rng, NAMES)[:size]
    table = Table([], names, moves, {"values": values, "names": "exact"})
    pick(rng, [_as_list, _as_square])(table, numbers, rng)
    return table


def _as_list(table, numbers, rng):
    values = table.truth["values"]
    is_log = values == "counts" and 3 < numbers.sum() < 100 and rng.random() < 0.6
    pairs = np.argwhere(numbers)
    if is_log:
        pairs = np.repeat(pairs, numbers[numbers > 0], axis=0)
    pairs = rng.permutation(pairs)
    ends = pick(rng, ENDS)
    columns = {end: [table.names[k] for k in pairs[:, e]] for e, end in enumerate(ends)}
    heading = "none" if is_log else pick(rng, HEADINGS[values])
    if not is_log:
        columns[heading] = numbers[tuple(pairs.T)].tolist()
    table.truth |= {"layout": "list", "ends": ",".join(ends), "column": heading}
    if rng.random() < 0.2:
        table.rows = list(zip(*columns.values(), strict=True))
        table.truth |= {"ends": "1,2", "column": "none" if is_log else "3"}
        return
    for name in rng.choice(FURTHER, pick(rng, [0, 1, 1, 2]), replace=False):
        further = pick(rng, [np.arange(len(pairs)) + 1, rng.integers(1, 5, len(pairs))])
        added = {str(name): (further + 2015 * (name == "Year")).tolist()}
        columns = pick(rng, [columns | added, added | columns])
    if rng.random() < 0.2:
        columns = {"": list(range(len(pairs)))} | columns
    table.rows = [list(columns), *zip(*columns.values(), strict=True)]


def _as_square(table, numbers, rng):
    names = table.names
    is_text = not names[0].isdigit()
    where = pick(rng, ["both", "both", "above", "beside" if is_text else "both", "neither"])
    rows = numbers.tolist()
    if table.truth["values"] == "rates" and rng.random() < 0.5:
        rows = (numbers - np.diag(numbers.sum(axis=1))).tolist()
    table.truth["layout"] = "labelled" if where == "both" and not is_text else "square"
    header = list(names)
    if where == "both" and len(names) > 2 and rng.random() < 0.3:
        total = pick(rng, ["Total", "Sum" if "All" in names else "All"])
        rows = [[*row, round(sum(row), 9)] for row in rows]
        header.append(total)
        table.truth["names"] = "loose"
        if rng.random() < 0.5:
            rows.append(np.sum(rows, axis=0).round(9).tolist())
    if where in ("both", "beside"):
        rows = [[name, *row] for name, row in zip(header, rows, strict=False)]
    if where in ("both", "above"):
        corner = [pick(rng, ["", "", "from", "State", "Grade"])] if where == "both" else []
        rows.insert(0, corner + header)
    table.rows = rows
    table.names = None if where == "neither" else names


def solved_by_advice(path, truth, **options):
    """The stationary law, and the options that it took.

    After an error, each option that it offers with the true value is given. The error is raised if
    it offers none.
    """
    while True:
        try:
            return sn.stationary(sn.load(path, **options)).likeliest, options
        except sn.InputError as error:
            offered = re.findall(r"(\w+)='([^']*)'", str(error))
            offered += [("values", word) for word in re.findall(r"\w+", str(error))]
            taken = {key: value for key, value in offered if truth.get(key) == value}
            if taken.items() <= options.items():
                raise
            options |= taken
