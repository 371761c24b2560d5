"""The problems of the shipped configs, and shifts away from them."""

import math
from dataclasses import dataclass
from typing import Any

import yaml

from torchamp._checkpoint import locate
from torchamp._simulation import MatrixKind

FAMILIES = ("gaussian", "binary", "correlated", "ill-conditioned")
REAL = ("photographs", "digits")
UNSHIFTED = "No shift"
SIGNALS_PER_MATRIX = 32

Setting = dict[str, Any]  # the arguments of `RecoveryData`


@dataclass(frozen=True)
class Experiment:
    """What is measured. None leaves a value as each family's config has it."""

    families: tuple[str, ...] = FAMILIES
    matrices: int = 8
    size: int | None = None
    ratio: float | None = None
    matrix: MatrixKind | None = None
    level: float | None = None

    def __post_init__(self) -> None:
        names = *FAMILIES, "estimator", *REAL
        for holds, rule in [
            (set(self.families) <= set(names), f"--families takes {', '.join(names)}"),
            (self.matrices >= 2, "--matrices must be 2 or more, for a confidence interval"),
            (self.size is None or self.size >= 1, "--size must be 1 or more"),
            (self.ratio is None or 0 < self.ratio < math.inf, "--ratio must be positive"),
            (self.level is None or math.isfinite(self.level), "--level must be finite"),
        ]:
            if not holds:
                raise ValueError(f"{rule}.")

    def setting(self, family: str) -> Setting:
        """The problems that `family` was trained on, but for what was changed here."""
        config = yaml.safe_load(locate(family, "configs", ".yaml").read_bytes())["data"]
        changes = {name: getattr(self, name) for name in ("size", "ratio", "matrix", "level")}
        given = {name: value for name, value in changes.items() if value is not None}
        return {"level": 0} | config | ({"level": 0} if self.matrix else {}) | given

    def shifts(self, family: str, quick: bool) -> dict[str, Setting]:
        """That setting, and then those that differ from it in one respect."""
        base = self.setting(family)
        size, ratio = base["size"], base["ratio"]
        changes: dict[str, Setting] = {
            "3% non-zero": {"nonzero_fraction": 0.03},
            "30% non-zero": {"nonzero_fraction": 0.3},
            "Gaussian non-zeros": {"signals": "gaussian"},
            "±1 non-zeros": {"signals": "binary"},
            "No noise": {"noise_var": 0},
            "10 × the noise": {"noise_var": 10 * base["noise_var"]},
            "Gaussian matrix": {"matrix": "gaussian", "level": 0},
            "Correlation 0.9": {"matrix": "correlated", "level": 0.9},
            "Condition 100": {"matrix": "ill-conditioned", "level": 100},
            f"M/N = {ratio / 2:g}": {"ratio": ratio / 2},
            f"M/N = {ratio * 2:g}": {"ratio": ratio * 2},
            f"N = {size * 4}": {"size": size * 4},
        }
        if quick:
            changes = {name: changes[name] for name in ("30% non-zero", "10 × the noise")}
        shifted = {name: base | change for name, change in changes.items()}
        return {UNSHIFTED: base} | {name: s for name, s in shifted.items() if s != base}


QUICK = Experiment(matrices=2)
