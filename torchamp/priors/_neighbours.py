"""The neighbourhoods of each entry, on a grid or in a wavelet pyramid.

A neighbourhood is a table (J, N) whose column n lists the flat indices of up to J neighbours of
entry n. The index N is padding, and stands for no neighbour.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

Steps = list[tuple[int, ...]]


class Layout(NamedTuple):
    """The neighbourhoods, and the traits (F, N): indicators of each entry's wavelet level."""

    neighbourhoods: list[np.ndarray]
    traits: np.ndarray


def grid(sides: tuple[int, ...]) -> Layout:
    """Boxes of increasing radius around each entry, cut off at the edges of the grid."""
    n, radii = math.prod(sides), _box_radii(len(sides))
    places = np.pad(np.arange(n).reshape(sides), radii[-1], constant_values=n)
    inside = tuple(slice(radii[-1], -radii[-1]) for _ in sides)
    boxes = [_shifted(places, _box(len(sides), radius))[:, *inside] for radius in radii]
    return Layout([box.reshape(-1, n) for box in boxes], np.zeros((0, n)))


def pyramid(sides: tuple[int, ...], levels: int) -> Layout:
    """The neighbourhoods of wavelet coefficients, which wrap round at the borders of a band.

    In a coefficient's own band they are boxes around it, and a line along the edges to which the
    band responds. In the other bands of its level they are the same position ("twins") and a box
    around that ("siblings"). At the next coarser level they are its parent and a box around that
    ("uncles"), and at the next finer level its children.
    """
    n, d = math.prod(sides), len(sides)
    places, around = np.arange(n).reshape(sides), [(0,) * d, *_box(d, 1)]
    orientations = list(itertools.product((0, 1), repeat=d))
    tables: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    depth = np.zeros(n)

    def band(level: int, orientation: tuple[int, ...]) -> np.ndarray:
        sizes = [side >> level for side in sides]
        return places[*(slice(o * s, (o + 1) * s) for o, s in zip(orientation, sizes, strict=True))]

    for level, high in itertools.product(range(1, levels + 1), orientations):
        if not any(high) and level < levels:
            continue
        own = band(level, high)
        depth[own] = level + (not any(high))
        found = {f"box {radius}": _shifted(own, _box(d, radius)) for radius in _box_radii(d)}
        if any(high) and (along := [s for s in _box(d, 2) if not np.multiply(s, high).any()]):
            found["edge"] = _shifted(own, along)
        if siblings := [band(level, o) for o in orientations[1:] if o != high]:
            found["twins"] = np.stack(siblings)
            found["siblings"] = np.concatenate([_shifted(other, around) for other in siblings])
        if any(high) and level < levels:
            above = _shifted(band(level + 1, high), around)
            for axis in range(1, d + 1):
                above = above.repeat(2, axis)
            found |= {"parent": above[:1], "uncles": above}
        if any(high) and level > 1:
            below = band(level - 1, high)
            corners = [below[*(slice(k, None, 2) for k in corner)] for corner in orientations]
            found["children"] = np.stack(corners)
        for name, table in found.items():
            tables.setdefault(name, []).append((own.ravel(), table.reshape(len(table), -1)))

    traits = np.stack([depth == level for level in range(2, levels + 2)]).astype(float)
    return Layout([_joined(parts, n) for parts in tables.values()], traits)


def _joined(parts: list[tuple[np.ndarray, np.ndarray]], n: int) -> np.ndarray:
    """Merge the bands' tables into one. A box that wraps round to its own centre skips it."""
    whole = np.full((max(len(table) for _, table in parts), n), n)
    for own, table in parts:
        whole[: len(table), own] = np.where(table == own, n, table)
    return whole


def _box_radii(dimensions: int) -> tuple[int, ...]:
    return {1: (1, 2, 4, 8), 2: (1, 2)}.get(dimensions, (1,))


def _box(dimensions: int, radius: int) -> Steps:
    steps = itertools.product(range(-radius, radius + 1), repeat=dimensions)
    return [step for step in steps if any(step)]


def _shifted(places: np.ndarray, steps: Steps) -> np.ndarray:
    return np.stack([np.roll(places, step, tuple(range(places.ndim))) for step in steps])
