"""Find the array that a name means, inside structs and groups too."""

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from torchamp._files.base import Entries, FileError, Group, Unusable, Variable, format_shape, note

_DEEPEST = 8  # groups inside each other that are listed: HDF5's links may run in a circle
_MOST_LISTED = 30
_MOST_SETTINGS = 16  # values in one setting, such as a gain for each channel


def choose(entries: Entries, name: str | None, path: Path) -> Variable:
    """The array of that `name`, or else the one that is evidently meant."""
    if name is not None and (found := _find(entries, name.removeprefix("/"))) is not None:
        if isinstance(found, Unusable):
            raise FileError(f"{name!r} {found.reason}")
        if isinstance(found, Variable):
            return found
    everything = dict(islice(_walk(entries, "", _DEEPEST), 100 * _MOST_LISTED))
    arrays = {key: entry for key, entry in everything.items() if isinstance(entry, Variable)}
    if name is None and (key := _evident(entries, arrays)) is not None:
        if len(everything) > 1:
            note("%s: took the array %r. For another, write %s:NAME", path, key, path)
        return arrays[key]
    if not arrays:
        reasons = [f" {k!r} {e.reason}" for k, e in everything.items() if isinstance(e, Unusable)]
        raise FileError("It holds no numeric array." + "".join(reasons[:1]))
    if list(arrays) == [""]:
        raise FileError(f"Its one array has no name, so leave out {name!r}.")
    listed = [f"{key} ({format_shape(array.shape)})" for key, array in arrays.items()]
    listing = ", ".join(listed[:_MOST_LISTED] + ["..."] * (len(listed) > _MOST_LISTED))
    problem = "It holds several arrays" if name is None else f"It has no array {name!r}, only"
    raise FileError(f"{problem}: {listing}. Choose one by writing {path}:NAME.")


def _evident(entries: Entries, arrays: dict[str, Variable]) -> str | None:
    """The name of the only array, or of the only one outside all groups, unless that may be a
    setting or an axis of the data inside them."""
    outer = [key for key in arrays if key in entries]
    if len(outer) != 1:
        return next(iter(arrays)) if len(arrays) == 1 else None
    sizes = {key: math.prod(array.shape) for key, array in arrays.items()}
    size, rival = sizes.pop(key := outer[0]), max(sizes.values(), default=-1)
    if rival < size and rival <= _MOST_SETTINGS:
        return key
    if size <= _MOST_SETTINGS:
        return None
    if size not in arrays[key].shape:
        return key
    values = arrays[key].load()
    values = np.ravel(values.toarray() if hasattr(values, "toarray") else values).real
    return None if (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all() else key


def _find(entries: Entries, name: str) -> Variable | Group | Unusable | None:
    if name in entries:
        return entries[name]
    for key, entry in entries.items():
        if isinstance(entry, Group) and name.startswith(prefix := key + entry.mark):
            found = _find(entry.members(), name.removeprefix(prefix))
            if found is not None:
                return found
    return None


def _walk(entries: Entries, prefix: str, depth: int) -> Iterator[tuple[str, object]]:
    for key, entry in entries.items():
        yield prefix + key, entry
        if isinstance(entry, Group) and depth:
            try:
                yield from _walk(entry.members(), prefix + key + entry.mark, depth - 1)
            except FileError as error:  # such as a struct that is over the limit
                yield prefix + key, Unusable(f"cannot be opened. {error}")
