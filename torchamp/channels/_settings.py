"""The arguments that the built-in channels share, and their checks."""

import cmath
import math
from collections.abc import Collection
from typing import Any, NamedTuple, Self

from torch import Tensor

from torchamp._numerics.inputs import as_number, as_tensor

_IDEAL = (0.0, 0.0, True, True)


class Flaws(NamedTuple):
    """Where the fault rate and the offset start, and whether they stay there.

    None leaves one out of the model, unless `recover` finds that the measurements call for it.
    """

    fault_rate: float | None
    offset: complex | None
    holds_rate: bool
    holds_offset: bool

    @classmethod
    def checked(
        cls,
        noise_var: float | None,
        rate: float | None,
        offset: complex | None,
        fixed: bool | Collection[str],
        ideal: bool,
    ) -> tuple[Self, bool]:
        """The settings, and whether the noise variance is held."""
        if ideal and (rate is not None or offset is not None):
            raise ValueError("An ideal channel has no fault_rate and no offset. Leave out ideal.")
        if rate is not None and not 0 <= (rate := as_number(rate, "fault_rate")) < 0.45:
            raise ValueError(f"fault_rate is a share, from 0 to below 0.45, not {rate}.")
        if offset is not None:
            given = as_tensor(offset, "offset")
            if given.numel() != 1 or not cmath.isfinite(given.item()):
                raise ValueError(
                    f"offset must be one finite number, not {offset}. Known levels that differ "
                    f"between measurements go in thresholds."
                )
            offset = given.item() * 1.0
        values = {"noise_var": noise_var, "fault_rate": rate, "offset": offset}
        held = _held(fixed, [name for name, value in values.items() if value is not None])
        if ideal:
            return cls(*_IDEAL), "noise_var" in held
        return cls(rate, offset, "fault_rate" in held, "offset" in held), "noise_var" in held

    def arguments(self, noise_var: Any, holds_noise: bool) -> dict[str, Any]:
        """The fewest arguments from which `checked` gives these settings again."""
        plain = {
            "noise_var": noise_var.tolist() if isinstance(noise_var, Tensor) else noise_var,
            "fixed": holds_noise,
        }
        if self.is_ideal:
            return plain | {"ideal": True}
        given = {
            name: value
            for name, value in zip(self._fields, self[:2], strict=False)
            if value is not None
        }
        held = {
            "noise_var": holds_noise,
            "fault_rate": self.holds_rate,
            "offset": self.holds_offset,
        }
        return plain | given | ({"fixed": [name for name in held if held[name]]} if given else {})

    @property
    def is_ideal(self) -> bool:
        return self == _IDEAL

    @property
    def moves_rate(self) -> bool:
        return bool(self.fault_rate) and not self.holds_rate

    @property
    def moves_offset(self) -> bool:
        return self.offset is not None and not self.holds_offset


def as_noise_var(given: Any) -> Any:
    """A float, or a tensor with a variance for each signal."""
    values = as_tensor(given, "noise_var")
    is_one = values.numel() == 1 and not (values.ndim and values.requires_grad and values.real > 0)
    if is_one or values.is_complex():
        if not 0 <= (number := as_number(given, "noise_var")) < math.inf:
            raise ValueError(
                f"noise_var is a variance, so it must be finite and not negative, but it is "
                f"{number}. Leave it out to have it estimated."
            )
        return number
    if not (valid := (values > 0) & values.isfinite()).all():
        raise ValueError(
            f"A noise_var for each signal must be positive and finite, but it holds "
            f"{values[~valid][0]:g}. For a signal without noise, give a small one."
        )
    return values.view(() if values.numel() == 1 else values.shape)  # a view is never a weight


def _held(fixed: bool | Collection[str], given: list[str]) -> Collection[str]:
    if not isinstance(fixed, str | list | tuple | set | frozenset):
        if fixed and not given:
            raise ValueError("fixed=True needs the value to hold: pass noise_var too.")
        return given if fixed else ()
    names = {fixed} if isinstance(fixed, str) else set(fixed)
    if missing := names - set(given):
        raise ValueError(
            f"fixed names {min(missing)!r}, which has no value. It takes those of noise_var, "
            f"fault_rate and offset that are given."
        )
    return names
