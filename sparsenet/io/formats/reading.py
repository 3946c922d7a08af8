"""The options that settle how a file is read."""

from dataclasses import dataclass
from typing import Any

from sparsenet.core import options
from sparsenet.core.chain import VALUES

_CHOICES = {
    "values": VALUES,
    "layout": ("list", "square", "labelled"),
    "decimal": ("point", "comma"),
    "names": ("exact", "loose"),
}


@dataclass(frozen=True)
class Reading:
    """The keywords of `load_chain`, each None if it was not given."""

    values: str | None = None
    sheet: str | None = None
    layout: str | None = None
    ends: str | None = None
    column: str | None = None
    decimal: str | None = None
    names: str | None = None

    @classmethod
    def of(cls, **given: Any) -> "Reading":
        """From the user's keywords, with those that are a choice checked."""
        checked = {
            key: options.choice(key, value, _CHOICES[key]) if key in _CHOICES else str(value)
            for key, value in given.items()
            if value is not None
        }
        return cls(**checked)

    def refuse_unused(self, is_table: bool, has_sheets: bool) -> None:
        """Refuse an option that does not apply to the kind of file that was read."""
        if not has_sheets:
            options.refuse_unused("a file that is no workbook or .mat file", sheet=self.sheet)
        if not is_table:
            keys = ("layout", "ends", "column", "decimal", "names")
            given = {key: getattr(self, key) for key in keys}
            options.refuse_unused("a file that is no table", **given)
