"""What the words of a header mean: which end of a transition, which kind of number, which unit.

The word lists are in lower case and without accents, as `split` gives them.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import takewhile

from sparsenet.core.names import folded
from sparsenet.io.formats.tabular import numerals

# The ends of a transition.
FROM = 0
TO = 1
# How plainly a heading names an end: by a synonym, or by the very word "from" or "to".
SYNONYM = 2
PLAIN = 3


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ENDS = (
    _set(
        "from source src origin orig start row i previous prev prior lag lagged before old "
        "initial tail departure von quelle de desde depuis origen origine origem da van"
    ),
    _set(
        "to target tgt dst dest destination end column col j next lead after new final head into "
        "arrival nach ziel vers hacia hasta destino destinazione para naar"
    ),
)
_STATES = _set("state states node status zustand etat estado stato")
# Words that mean "from" beside "next", but "to" beside "previous".
_PRESENT = _set("current today now")
# Words that add nothing to the name of an end, as in "from state".
_FILLERS = _STATES | _set("id name index")
# In the order in which they outweigh each other within a header, as in "rate (%)".
_MEANINGS = {
    "percent": _set("% percent percentage percentages pct perc prozent pourcentage porcentaje"),
    "probabilities": _set(
        "probability probabilities prob probs proba pr chance chances likelihood proportion "
        "fraction share wahrscheinlichkeit probabilite probabilidad probabilita probabilidade kans"
    ),
    "rates": _set(
        "rate rates intensity intensities hazard lambda mu \u03bb \u03bc per hz "
        "taux tasa tasso taxa intensitat ubergangsrate"
    ),
    "times": _set(
        "time times duration delay sojourn holding dwell lifetime interval mttf mtbf mttr "
        "seconds minutes hours days weeks months years zeit dauer temps duree tiempo tempo"
    ),
    "counts": _set(
        "count counts cnt frequency frequencies freq occurrences observations tally anzahl "
        "haufigkeit effectif frecuencia conteo aantal"
    ),
}
_MEAN_TIMES = _set("mean mttf mtbf mttr duration sojourn holding per")
# Words that leave a header's meaning as it is, unlike "heart" in "heart rate".
_HARMLESS = _set(
    "transition transitions move moves jump jumps step steps change obs mean average avg total "
    "estimated observed number num n nombre of the in to cent unit one failure repair"
)
# Words that mean counts at the start of a header, but not in one such as "order number".
_NUMBER_OF = _set("number num n nombre")
# Headers that have a meaning only when they stand alone.
_SYMBOLS = {
    "p": "probabilities",
    "pij": "probabilities",
    "q": "rates",
    "qij": "rates",
    "r": "rates",
    "nij": "counts",
    "size": "counts",
    "observed": "counts",
    "transitions": "counts",
}
_UNITS = {
    "milliseconds": _set("ms millisecond milliseconds"),
    "seconds": _set("s sec second seconds hz"),
    "minutes": _set("min minute minutes"),
    "hours": _set("h hr hrs hour hours hourly"),
    "days": _set("d day days daily"),
    "weeks": _set("week weeks weekly"),
    "months": _set("month months monthly"),
    "years": _set("y yr year years yearly annual"),
}
_KNOWN = _HARMLESS.union(*_MEANINGS.values(), *_UNITS.values())
# Words for a column of values that do not say what kind they are.
_NEUTRAL = _set("value values val weight weights w x v data entry wert valeur valor")
_REWARDS = _set("reward rewards cost costs revenue profit price payoff utility qaly kosten")
# Last words of a header whose column identifies or dates each row.
_IDENTIFIERS = _set("id idx index date timestamp")
_TOTALS = _set(
    "total totals sum sums rowsum colsum subtotal \u03c3 \u2211 gesamt summe insgesamt somme suma "
    "soma totale totaal"
)
_TOTAL_FILLERS = _set("row rows column columns col grand check out in of from to")
_MISSING = re.compile(r"NA|N/A|n/a|NaN|nan|<NA>|NULL|null|-?inf|#N/A|#[A-Z/0]+[!?]")
# A label with "from" or "to" before it or after it.
_AFFIX = re.compile(
    r"(?is)(from|to)(?:[\W_]+|(?-i:(?=[A-Z0-9])))(.+)|(.+?)[\W_]+(from|to)\)?",
)


@lru_cache(maxsize=2**14)
def split(text: str) -> tuple[str, ...]:
    """The words of `meanTime_h` or `Rate (1/h)`, in lower case and without accents."""
    spaced = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:200]))
    plain = "".join(c for c in spaced if not unicodedata.combining(c)).casefold()
    parted = re.sub(r"^(from|to)(?=state|node)", r"\1 ", plain)
    return tuple(re.findall(r"[^\W\d_]+|\d+|[%\u2211]", parted))


def end_of(text: str) -> tuple[int, int]:
    """The end that a header names, FROM or TO, and how plainly it does so.

    The plainness is PLAIN, SYNONYM, 1 for either word among others, or 0 if the header names no one
    end.
    """
    words = [word for word in split(text) if word not in _FILLERS]
    ends = [end for end in (FROM, TO) if _ENDS[end].intersection(words)]
    if len(ends) != 1:
        return FROM, 0
    if len(words) == 1:
        return ends[0], (PLAIN if words[0] in ("from", "to") else SYNONYM)
    return ends[0], int(meaning(text) is None and not _is_identifier(words))


def names_ends(header: list[str]) -> bool:
    """Whether a row has a cell that means "from" and one that means "to", and is no short title."""
    ends = [end for end, plainness in map(end_of, header) if plainness >= SYNONYM]
    return len(set(ends)) == 2 and sum(map(bool, header)) >= min(3, len(header))


def direction(text: str) -> int | None:
    """The end that a corner such as `from \\ to` or `state \\ next state` gives the rows."""

    def first_end(part: str) -> int | None:
        words = takewhile(lambda word: word not in _PRESENT, split(part))
        ends = (end for word in words for end in (FROM, TO) if len(word) > 1 and word in _ENDS[end])
        return next(ends, None)

    rows, *columns = map(first_end, re.split(r"[\\/|]", text, maxsplit=1))
    return 1 - columns[0] if rows is None and columns and columns[0] is not None else rows


def are_in_order(first: str, second: str) -> bool:
    """Whether two headers only number their columns, as `a` and `b` or `Var1` and `Var2` do."""
    if len(first) == len(second) == 1:
        return first.casefold() < second.casefold()
    one, two = (re.fullmatch(r"(\D*?[^\d-])(\d+)", text) for text in (first, second))
    is_lag = one and end_of(one[1])[1] and end_of(one[1])[0] == FROM  # lag1 comes after lag2
    return bool(one and two and one[1] == two[1] and int(one[2]) < int(two[2]) and not is_lag)


def without_end(label: str) -> tuple[int | None, str]:
    """The end that a label such as `From_sun` names, or None, and the state's own name."""
    found = _AFFIX.fullmatch(label)
    if not found:
        return None, label
    return ("from", "to").index((found[1] or found[4]).lower()), found[2] or found[3]


def meaning(header: str) -> str | None:
    """What a header says that its numbers are, as one of `chain.VALUES`; None if it does not."""
    words = list(split(header))
    if is_aside(header):
        return None
    if words[:1] and words[0] in _NUMBER_OF and not words[-1].isdigit():
        words[0] = "count"
    if re.search(r"(?i)(/ ?(s|sec|min|h|hr|hour|d|day|week|month|y|yr|year)\b|\^-1)", header):
        words.append("per")
    found = [name for name, known in _MEANINGS.items() if known.intersection(words)]
    if "per" in words and not _MEANINGS["rates"].intersection(set(words) - {"per"}):
        if "cent" in words:
            return "percent"
        if _MEANINGS["times"].intersection(words[: words.index("per")]):  # "hours per failure"
            return "times"
    if found[:2] == ["times", "counts"]:  # "number of hours", or "number of times"
        return None
    return found[0] if found else _SYMBOLS.get("".join(words))


def hint(title: str) -> str | None:
    """The meaning that a title suggests. A title may be about anything, so few words count."""
    words = set(split(title))
    if words & {"rate", "rates", "intensities", "generator"} and "%" not in words:
        return None
    if words & {"mttf", "mtbf", "mttr"} or (words & {"mean", "average"} and meaning(title)):
        return meaning(title)
    plain = words & {"%", "count", "counts", "frequency", "frequencies", "observed"}
    plain |= {word for word in words if word.startswith(("percent", "probabilit"))}
    return meaning(" ".join(plain))


def unit_of(header: str) -> str | None:
    """The unit of time that a header such as `Rate (1/h)` or `MTTF in days` names."""
    found = [unit for unit, known in _UNITS.items() if known.intersection(split(header))]
    return found[0] if len(found) == 1 else None


def has_rate(header: str) -> bool:
    """Whether a header has a word for a rate, or a unit of time."""
    return bool(_MEANINGS["rates"].intersection(split(header)) or unit_of(header))


def is_neutral(header: str) -> bool:
    """Whether a header is a word for values of any kind, or one that a program made up."""
    return all(word in _NEUTRAL or word.isdigit() for word in split(header))


def names_values(header: str) -> bool:
    """Whether a header is a word such as "rate" or "weight". A letter may as well name a state."""
    is_word = any(word == "%" or (len(word) > 1 and word.isalpha()) for word in split(header))
    return bool(is_word and (meaning(header) or is_neutral(header)))


def is_vague(header: str) -> bool:
    """Whether a header that suggests values may instead describe something else about each move.

    Examples are "size", "time" and "heart rate".
    """
    words = split(header)
    if meaning(header) == "times":
        return not _MEAN_TIMES.intersection(words)
    is_qualified = len(words) > 1 and not all(word in _KNOWN or word.isdigit() for word in words)
    return is_qualified or words in (("number",), ("num",), ("size",), ("observed",))


def is_aside(header: str) -> bool:
    """Whether a header says that its column is no part of the chain: rewards, IDs or dates."""
    return is_reward(header) or (_is_identifier(split(header)) and not names_states(header))


def _is_identifier(words: Sequence[str]) -> bool:
    if not words or len(words) > 2:
        return False
    return words[-1] in _IDENTIFIERS or words[0] == "unnamed" or words in (("year",), ("step",))


def names_states(header: str) -> bool:
    """Whether a header has a word for a state, or for an end of a transition."""
    words = split(header)
    return bool((_STATES | _PRESENT).intersection(words)) or direction(header) is not None


def is_number(label: str) -> bool:
    return not math.isnan(numerals.parsed(label)[0])


def is_missing(label: str) -> bool:
    """Whether a label is what R, pandas or a spreadsheet writes for a missing value."""
    return bool(_MISSING.fullmatch(label))


def state_key(label: str) -> str:
    """A key that is the same for any two spellings of what may be one state."""
    return folded(numerals.plain(label))


def is_reward(header: str) -> bool:
    return bool(_REWARDS.intersection(split(header)))


def is_total(label: str) -> bool:
    words = [word for word in split(label) if word not in _TOTAL_FILLERS]
    return len(words) in (1, 2) and words[0] in _TOTALS and words[1:] in ([], ["%"])


def may_be_total(label: str) -> bool:
    """Whether a label is blank, or one like "Total area" or "All" that may also be a state."""
    words = split(label)
    is_loose = " ".join(words) in ("", "all", "n", "count", "overall")
    return is_loose or bool(_TOTALS.intersection(words))
