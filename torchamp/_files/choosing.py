"""Find the array that a name means, inside structs and groups too."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from torchamp._files.base import Entries, FileError, Group, Unusable, Variable, format_shape

_DEEPEST = 8  # groups inside each other that are listed: HDF5's links may run in a circle
_MOST_LISTED = 30


def choose(entries: Entries, name: str | None, path: Path) -> Variable:
    """The array of that `name`, or else the only one. Groups stay shut unless they are needed."""
    if name is not None and (found := _find(entries, name.removeprefix("/"))) is not None:
        if isinstance(found, Unusable):
            raise FileError(f"{name!r} {found.reason}")
        if isinstance(found, Variable):
            return found
    outer = [entry for entry in entries.values() if isinstance(entry, Variable)]
    if name is None and len(outer) == 1:
        return outer[0]
    everything = dict(islice(_walk(entries, "", _DEEPEST), 100 * _MOST_LISTED))
    arrays = {key: entry for key, entry in everything.items() if isinstance(entry, Variable)}
    if name is None and len(arrays) == 1:
        return next(iter(arrays.values()))
    if not arrays:
        reasons = [f" {k!r} {e.reason}" for k, e in everything.items() if isinstance(e, Unusable)]
        raise FileError("It holds no numeric array." + "".join(reasons[:1]))
    if list(arrays) == [""]:
        raise FileError(f"Its one array has no name, so leave out {name!r}.")
    listed = [f"{key} ({format_shape(array.shape)})" for key, array in arrays.items()]
    listing = ", ".join(listed[:_MOST_LISTED] + ["..."] * (len(listed) > _MOST_LISTED))
    problem = "It holds several arrays" if name is None else f"It has no array {name!r}, only"
    raise FileError(f"{problem}: {listing}. Choose one by writing {path}:NAME.")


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
            yield from _walk(entry.members(), prefix + key + entry.mark, depth - 1)
