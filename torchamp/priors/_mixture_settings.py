"""The checks of the mixture's arguments, and defaults for the starting values not given."""

import cmath
from collections.abc import Collection
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from torchamp._numerics.inputs import as_number, as_tensor

# The weights, means and variances of a mixture whose mean square is 1.
Shape = tuple[tuple[float, ...], tuple[complex, ...], tuple[float, ...]]

_STARTING_FRACTION = 0.4
_THIRDS = (1 / 3, 1 / 3, 1 / 3)
_CANDIDATES: tuple[Shape, ...] = (
    (_THIRDS, (0, 0, 0), (1, 1, 1)),  # equal components, which act as one
    ((0.6, 0.3, 0.1), (0, 0, 0), (0.15, 1, 6.1)),  # heavy tails
    (_THIRDS, (-1, 0, 1), _THIRDS),  # clusters
)


class MixtureSettings(NamedTuple):
    """The arguments of `BernoulliGaussianMixture` as plain values, with `fixed` as names."""

    components: int | None
    nonzero_fraction: float | None
    weights: tuple[float, ...] | None
    means: tuple[complex, ...] | None
    variances: tuple[float, ...] | None
    fixed: tuple[str, ...]

    @classmethod
    def checked(
        cls,
        components: int | None,
        fraction: float | None,
        weights: Any,
        means: Any,
        variances: Any,
        fixed: bool | Collection[str],
    ) -> Self:
        if components is not None and not (isinstance(components, Integral) and components > 0):
            raise ValueError(
                f"components must be a whole number from 1, not {components}. Give the other "
                f"values by name, as in nonzero_fraction=0.1."
            )
        if (
            fraction is not None
            and not 0 < (fraction := as_number(fraction, "nonzero_fraction")) <= 1
        ):
            raise ValueError(f"nonzero_fraction must be above 0 and at most 1, not {fraction}.")
        lists = {"weights": weights, "means": means, "variances": variances}
        lists = {name: _numbers(name, value) for name, value in lists.items() if value is not None}
        if min(lists.get("weights", [1])) <= 0:
            raise ValueError(f"weights must be positive, not {weights}. Drop unused components.")
        if min(lists.get("variances", [0])) < 0:
            raise ValueError(f"variances cannot be negative, but they are {variances}.")
        if not any(lists.get("variances", [1])) and not any(lists.get("means", [])):
            raise ValueError("With zero variances and no non-zero means, x could only be zero.")
        sizes = {len(value) for value in lists.values()} | (
            {int(components)} if components else set()
        )
        if len(sizes) > 1:
            raise ValueError("weights, means and variances must each have one value per component.")

        given = set(lists) | ({"nonzero_fraction"} if fraction else set())
        held = given if fixed is True else {fixed} if isinstance(fixed, str) else set(fixed or ())
        if sizes == {1}:
            given.add("weights")  # one weight is known to be 1
            held = held and held | {"weights"}
        if held - given or (fixed is True and not lists and not fraction):
            raise ValueError(
                f"fixed={fixed!r} can hold only values that are given. Pass those to hold, from "
                f"nonzero_fraction, weights, means and variances."
            )
        values = (lists.get(name) for name in ("weights", "means", "variances"))
        return cls(min(sizes, default=None), fraction, *values, tuple(sorted(held)))  # type: ignore[call-arg, arg-type]

    def fixes_scale(self) -> bool:
        return any(
            name in self.fixed and any(getattr(self, name)) for name in ("means", "variances")
        )

    def starting_values(self) -> tuple[float, tuple[Shape, ...], float | None]:
        """The starting κ, each candidate's `Shape`, and the signal's power if that is implied."""
        fraction = self.nonzero_fraction or _STARTING_FRACTION
        if (d := self.components) is None:
            return fraction, _CANDIDATES, None
        weights = np.array(self.weights or [1.0] * d)
        weights /= weights.sum()
        # EM keeps identical components identical, so the defaults make them differ.
        if self.variances:
            means, variances = np.array(self.means or [0.0] * d), np.array(self.variances)
        elif self.means and any(self.means):
            means = np.array(self.means)
            variances = np.full(d, np.mean(abs(means) ** 2) / 4)
        elif self.means or d == 1:
            means, variances = np.zeros(d), np.geomspace(1, 10, d)
        else:
            means, variances = np.linspace(-1, 1, d), np.full(d, 1 / d)
        power = float(weights @ (variances + abs(means) ** 2))
        shape = (
            tuple(weights.tolist()),
            tuple((means / power**0.5).tolist()),
            tuple((variances / power).tolist()),
        )
        implied = self.variances or any(self.means or ())
        return fraction, (shape,), fraction * power if implied else None


def _numbers(name: str, given: Any) -> tuple[Any, ...]:
    values = as_tensor(given, name)
    if values.ndim > 1 or values.numel() == 0 or (values.is_complex() and name != "means"):
        raise ValueError(f"{name} must be a list with one number for each component, not {given}.")
    numbers = tuple(value + 0.0 for value in values.reshape(-1).tolist())
    if not all(cmath.isfinite(value) for value in numbers):
        raise ValueError(f"{name} must be finite, not {given}.")
    return numbers
