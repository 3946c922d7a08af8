"""The user's folders for settings and caches, which a container or a batch node may lack."""

import os
from pathlib import Path

_DEFAULTS = {"XDG_CACHE_HOME": ".cache", "XDG_CONFIG_HOME": ".config"}


def user_folder(variable: str) -> Path | None:
    """The folder that this XDG variable names, or else its default within the home folder. None if
    the home folder is not known or does not exist."""
    named = os.environ.get(variable, "")
    if os.path.isabs(named):
        return Path(named)
    home = os.path.expanduser("~")  # which returns "~" if it is not known
    return Path(home, _DEFAULTS[variable]) if os.path.isabs(home) and os.path.isdir(home) else None


def has_writable_folders() -> bool:
    """Whether the folders for both settings and caches can be written, or else made."""
    return all(
        folder and os.access(folder if os.path.exists(folder) else folder.parent, os.W_OK)
        for folder in map(user_folder, _DEFAULTS)
    )
