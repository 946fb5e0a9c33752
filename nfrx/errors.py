"""The two errors that nfrx raises on purpose, and a helper for wording them."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

# Two letters that change places in a word of four leave it this much like itself.
_ALIKE = 0.75


class InputError(ValueError):
    """Bad data or settings. The message names the cause and the fix."""


class RunError(RuntimeError):
    """A run failed for a reason other than its input."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = sorted(known)
    table, dot, typed = str(name).lower().rpartition(".")  # a shared table makes no two alike
    keys = [known.removeprefix(table + dot) for known in names]
    # In a key of two letters, one wrong letter leaves it half like itself.
    alike = min(_ALIKE, max(1 - 1 / max(len(typed), 1), 0.5))
    nearest = [names[keys.index(key)] for key in get_close_matches(typed, keys, 1, alike)]
    nearest += [known for known in names if typed in re.split("[-_.]", known)]
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name!r}.{guess} Choose from: {', '.join(names) or 'none'}.")
