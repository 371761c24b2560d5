"""The linear step of expectation propagation for a long record through a short pulse.

The rows are cut into overlapping windows. Each window, with the columns that reach it, is a
Gaussian model of its own that is solved exactly. It lacks only distant measurements, so the results
from its middle are kept. The time is then proportional to the length.
"""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchamp._numerics.trees import map_in_chunks, map_tensors
from torchamp.layers._gaussian_model import Factorised, Model, Posterior, signals_at_once
from torchamp.operators import Operator
from torchamp.operators._band import Band

_MARGIN, _KEPT = 1, 2  # a window's columns on either side and in its middle, in widths of the band


class Windowed(NamedTuple):
    """The `entries` (W, R, C) of W windows, their `rows` (W, R) and `columns` (W, C), and where the
    result for each row (M,) and each column (N,) of A lies among theirs."""

    entries: Tensor
    rows: Tensor
    columns: Tensor
    row_results: Tensor
    column_results: Tensor

    @classmethod
    def of(cls, A: Operator, band: Band) -> Self:
        m, (first, width, n), device = A.shape[0], band, A.device
        stride, size = _KEPT * width, (_KEPT + 2 * _MARGIN + 1) * width
        starts = torch.arange(0, n, stride, device=device) - (size - stride) // 2
        laps = torch.cat([first - n, first, first + n])  # a window may reach around either end
        low, high = (torch.searchsorted(laps, starts + k) for k in (0, size - width + 1))
        rows = low[:, None] + torch.arange(int((high - low).max()), device=device)
        is_inside, rows = rows < high[:, None], rows % m
        places = ((band.columns()[rows] - starts[:, None, None]) % n).clamp(max=size - 1)
        values = band.entries(A)[rows] * is_inside[..., None]
        entries = values.new_zeros(*rows.shape, size).scatter_add(-1, places, values)
        each_row, each_column = torch.arange(m, device=device), torch.arange(n, device=device)
        of_row, of_column = (first + width // 2) % n // stride, each_column // stride
        return cls(
            entries,
            rows,
            (starts[:, None] + torch.arange(size, device=device)) % n,
            of_row * (rows.shape[-1] + 1) + (each_row - low[of_row]) % m,
            of_column * size + each_column - starts[of_column],
        )

    def start(self, q: Tensor) -> tuple[()]:
        return ()

    def solve(self, model: Model, memory: Any) -> tuple[Posterior, Posterior, Any]:
        """The model's last row must be zero, as it is for analogue values."""
        row, column = model.row[..., self.rows], model.column[..., self.columns]
        last, t = model.last[..., self.columns], pad(model.t[..., self.rows], (0, 1))
        windows = torch.arange(len(self.entries), device=t.device).expand(t.shape[:-1]).flatten()

        def some(windows: Tensor, *parts: Tensor) -> tuple[Posterior, Posterior]:
            return Factorised(self.entries[windows]).exactly(*parts)

        parts = windows, *(part.flatten(0, -2) for part in (row, column, last, t))
        u, noise = map_in_chunks(some, parts, signals_at_once(self.entries[0]))
        rows = torch.cat([self.row_results, self.row_results[:1]])  # the last row's is not used

        def kept(results: Posterior, places: Tensor) -> Posterior:
            size = len(self.entries) * results.mean.shape[-1]
            return map_tensors(lambda v: v.reshape(*t.shape[:-2], size)[..., places], results)

        return kept(u, self.column_results), kept(noise, rows), memory
