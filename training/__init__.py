"""Train an `UnrolledAMP` with Lightning. `torchamp fit` runs these two classes from a config."""

from ._data import RecoveryData
from ._task import RecoveryTask

__all__ = ["RecoveryData", "RecoveryTask"]
