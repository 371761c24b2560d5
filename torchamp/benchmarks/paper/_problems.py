"""The grid of the paper's experiment, and the seeded problems in each of its cells."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchamp._simulation import MatrixKind, add_noise, draw_matrix, draw_signals, seeded
from torchamp.benchmarks._harness import Options


class Cell(NamedTuple):
    """One point of the grid: the non-zero fraction S/N, the noise variance γw and the ratio M/N."""

    fraction: float
    noise_var: float
    ratio: float


class Batch(NamedTuple):
    """Trials that share a matrix: A·x with its noise (trials, M), A, and x (trials, N)."""

    u: Tensor
    A: Tensor
    x: Tensor


@dataclass(frozen=True)
class Experiment:
    """The settings. The defaults are the paper's, except that trials share matrices."""

    size: int = 1000
    trials: int = 100
    trials_per_matrix: int = 25
    matrix: MatrixKind = "gaussian"
    level: float = 0.0
    fractions: tuple[float, ...] = (0.1, 0.5, 1.0)
    noise_vars: tuple[float, ...] = (0.0, 0.02, 0.1)
    ratios: tuple[float, ...] = tuple(range(1, 11))

    def __post_init__(self) -> None:
        for holds, rule in [
            (self.size >= 1, "--size must be 1 or more"),
            (self.trials >= 2, "--trials must be 2 or more, for a confidence interval"),
            (self.trials_per_matrix >= 1, "--trials-per-matrix must be 1 or more"),
            (math.isfinite(self.level), "--level must be finite"),
            (all(0 < f <= 1 for f in self.fractions), "--fractions must be above 0 and at most 1"),
            (all(0 <= w < math.inf for w in self.noise_vars), "--noise-vars must be 0 or more"),
            (all(0 < r < math.inf for r in self.ratios), "--ratios must be positive"),
        ]:
            if not holds:
                raise ValueError(f"{rule}.")

    def cells(self) -> list[Cell]:
        grid = itertools.product(self.fractions, self.noise_vars, self.ratios)
        return [Cell(*map(float, point)) for point in grid]

    def scored(self, cell: Cell, options: Options) -> list[Batch]:
        """The trials of `cell`, which depend on neither the method nor the rest of the grid."""
        return [
            self._draw(cell, options, first, min(self.trials_per_matrix, self.trials - first))
            for first in range(0, self.trials, self.trials_per_matrix)
        ]

    def tuning(self, cell: Cell, options: Options) -> Batch:
        """Separate problems like those of `cell`, on which a baseline's penalty is tuned."""
        return self._draw(cell, options, "tuning", 25)

    def _draw(self, cell: Cell, options: Options, stream: int | str, count: int) -> Batch:
        generator = seeded(options.seed, "paper", repr(tuple(cell)), stream)
        m = max(1, round(cell.ratio * self.size))
        A = draw_matrix(generator, m, self.size, self.matrix, self.level)
        x = draw_signals(generator, count, self.size, cell.fraction)
        u = add_noise(generator, x @ A.mT, cell.noise_var)
        return Batch(*(tensor.to(options.device) for tensor in (u, A, x)))


QUICK = Experiment(size=200, trials=25, ratios=(1, 2, 4, 7, 10))
