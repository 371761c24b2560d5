"""What the built-in channels add to the paper's model: outliers, called faults, and an unknown
offset."""

import copy
import reprlib
from abc import abstractmethod
from collections.abc import Callable, Collection
from itertools import takewhile
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchamp._kernels.passes import channel_pass
from torchamp._numerics.complex import as_json, from_json
from torchamp._numerics.tensors import storable
from torchamp._numerics.trees import exportable
from torchamp._solution import extendable
from torchamp.channels._base import Channel, Estimates, Observed, Score
from torchamp.channels._flaws import (
    gain_from_faults,
    gain_from_offset,
    median_level,
    mixture_odds,
    offset_step,
    outlier_share_step,
    robust_derivatives,
    shifted,
)
from torchamp.channels._settings import Flaws

_TRIED_RATE = 0.02  # where `recover` starts a fault rate that it has come to suspect
_REDUCED_NOISE = (
    0.65  # the share of the deviation that is left as noise, in the test for many faults
)
_LEAST_ODDS = 1e-12  # at which a measurement is surely an outlier, and gets no weight
_UNTAKEN = 1e4  # times the least deviation, from which a measurement counts as not taken
_MODEL = "observe", "score", "start", "infer", "forward"


@extendable
@exportable
class Faults(NamedTuple):
    """The estimates (...) of a built-in channel. `offset` is complex for complex measurements."""

    noise_var: Tensor
    fault_rate: Tensor
    offset: Tensor


class Converter(Channel):
    """A channel that can estimate its faults and its offset. A subclass adds `odds` and `spoil`."""

    kind: str  # by which the kernels know the channel

    def __init__(
        self,
        noise_var: float | None,
        fault_rate: float | None,
        offset: complex | None,
        fixed: bool | Collection[str],
        ideal: bool,
    ) -> None:
        flaws, holds_noise = Flaws.checked(noise_var, fault_rate, offset, fixed, ideal)
        super().__init__(noise_var=noise_var, fixed=holds_noise)
        self.flaws = flaws
        self._known_offset = (flaws.offset or 0.0) * flaws.holds_offset

    @abstractmethod
    def odds(self, observed: Observed, q: Tensor, std: Tensor) -> Tensor:
        """The likelihood ratio p₀(y)/g(y), of shape (..., M), between an inlier and an outlier."""

    def holds(self) -> tuple[str, ...]:
        """If the edges fix the scale, the offset is measured against them, so it does not follow
        a correction of the scale."""
        stays = self._known_offset or self.finds_offset_in_levels
        return (*super().holds(), "offset") if stays else super().holds()

    def start(self, power: Tensor, unit: Tensor, dtype: torch.dtype) -> Estimates:
        (noise_var,), (rate, offset, *_) = super().start(power, unit, dtype), self.flaws
        if isinstance(offset, complex) and not dtype.is_complex:
            raise ValueError("offset is complex but y is real. Give a real offset.")
        level = (offset or 0.0) / unit.expand_as(power)[..., 0]
        return Faults(noise_var, torch.full_like(noise_var, rate or 0.0), level.to(dtype))

    def centred(self, observed: Observed, estimates: Estimates) -> tuple[Observed, Estimates]:
        """An offset that was given no other start than 0 starts at the median measurement."""
        if not self.finds_offset_in_levels:
            return observed, estimates
        if not self.flaws.offset:
            offset = -median_level(self.levels_of(observed).detach(), estimates.offset)
            estimates = estimates._replace(offset=offset)
        return tuple(shifted(part, -estimates.offset) for part in observed), estimates

    def without_offset_in_levels(self) -> Self:
        return self._with(offset=None) if self.finds_offset_in_levels else self

    def lowered(self, observed: Observed, level: Tensor) -> Observed:
        return tuple(part - level for part in observed)

    @property
    def observes_levels(self) -> bool:
        return self.levels > 2 and not self._has_own_model

    @property
    def finds_offset(self) -> bool:
        return self.flaws.moves_offset

    @property
    def finds_outliers(self) -> bool:
        return bool(self.flaws.fault_rate)

    @property
    def allows_uneven_noise(self) -> bool:
        return self.observes_levels and not (self.fixed or self.flaws.is_ideal)

    @property
    def treats_signals_alike(self) -> bool:
        tables = *vars(self).values(), *self.parameters()
        return all(getattr(each, "ndim", 0) < 2 for each in tables) and not self._has_own_model

    def rescale(self, estimates: Estimates, factor: Tensor) -> Estimates:
        estimates = super().rescale(estimates, factor)
        if not isinstance(estimates, Faults):  # a subclass has estimates of its own
            return estimates
        return estimates._replace(offset=estimates.offset * factor[..., 0])

    def infer(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> tuple[Score, Estimates]:
        q = self._shifted(q, estimates) if self.flaws.moves_offset else q
        derivatives = self.score(observed, q, std)
        positive_curvature = derivatives.curvature
        if self.flaws.fault_rate:
            odds = self._odds(observed, q, std)
            share = estimates.fault_rate[..., None] / self._wrong_share
            chance = mixture_odds(odds, share)
            derivatives, positive_curvature = robust_derivatives(
                derivatives, (1 - share) * (odds - _LEAST_ODDS) / chance
            )
            if self.flaws.moves_rate:
                gradient = (1 - odds) / chance * (std < _UNTAKEN * std.amin(-1, keepdim=True))
                rate = outlier_share_step(share, gradient) * self._wrong_share
                estimates = estimates._replace(fault_rate=rate)
        if self.flaws.moves_offset:
            offset = estimates.offset + offset_step(
                derivatives.slope, positive_curvature, std, estimates.offset
            )
            estimates = estimates._replace(offset=offset)
        return derivatives, estimates

    def forward(
        self,
        observed: Observed,
        q: Tensor,
        q_var: Tensor,
        estimates: Estimates,
        profile: Tensor | None = None,
        pool: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Estimates]:
        is_plain = profile is None and pool is None
        native = channel_pass(self, observed, q, q_var, estimates) if is_plain else None
        return native or super().forward(observed, q, q_var, estimates, profile, pool)

    def log_likelihood(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> Tensor:
        odds = self._odds(observed, self._shifted(q, estimates), std)
        return mixture_odds(odds, estimates.fault_rate[..., None] / self._wrong_share).log()

    @property
    def has_likelihood(self) -> bool:
        return not self._has_own_model or type(self).log_likelihood is not Converter.log_likelihood

    def doubts(
        self, observed: Observed, q: Tensor, std: Tensor, estimates: Estimates
    ) -> list[tuple[Tensor, Channel]]:
        """This channel with an offset, and with faults, unless the user has given or ruled out
        either."""
        doubts: list[tuple[Tensor, Channel]] = []
        if self._has_own_model:
            return doubts
        if self.flaws.offset is None and self._is_offset_identifiable:
            silent = estimates._replace(noise_var=torch.zeros_like(estimates.noise_var))
            native = channel_pass(self, observed, q, std.square(), silent)
            s = native[0] if native else self.infer(observed, q, std, estimates)[0].slope / std
            gain = gain_from_offset(s, estimates.offset)
            doubts.append((gain, self._with(offset=0.0)))
        if self.flaws.fault_rate is None:
            q = self._shifted(q, estimates)
            odds, sharper = (self._odds(observed, q, k * std) for k in (1, _REDUCED_NOISE))
            gain = gain_from_faults(odds, sharper)
            for rate, worth in self._starts(observed):
                doubts.append((gain * worth, self._with(fault_rate=rate)))
        return doubts

    def saved_arguments(self) -> dict[str, Any]:
        arguments = self.flaws.arguments(self.noise_var, self.fixed)
        return {name: as_json(value) for name, value in arguments.items()}

    @classmethod
    def from_saved(cls, offset: Any = None, **arguments: Any) -> Self:
        return cls(offset=from_json(offset), **arguments)

    def extra_repr(self) -> str:
        arguments = self.flaws.arguments(self.noise_var, self.fixed).items()
        return ", ".join(
            f"{name}={reprlib.repr(value)}"
            for name, value in arguments
            if value is not None and value is not False
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`Module.to` takes thresholds and edges to the device. They are not buffers, since it
        would round those, or drop their imaginary parts."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                device = fn(value.new_empty(0, dtype=torch.int32)).device
                vars(self)[name] = value.to(device, storable(value.dtype, device))
        return super()._apply(fn, recurse)

    @property
    def _has_own_model(self) -> bool:
        """Whether a user's subclass has changed the model, but not the `odds` that must match
        it."""
        subclasses = takewhile(lambda kind: "odds" not in vars(kind), type(self).__mro__)
        return any(name in vars(kind) for kind in subclasses for name in _MODEL)

    @property
    def _is_offset_identifiable(self) -> bool:
        """Whether an offset would do more than change the scale."""
        return self.levels > 2 or not self.carries_scale

    def _check_offset(self) -> None:
        if self.flaws.moves_offset and not self._is_offset_identifiable:
            raise ValueError(
                "An unknown offset hides a threshold that all measurements share, and the scale "
                "with it. Leave out thresholds, and start the offset there."
            )

    def _held_offset(self, y: Tensor) -> complex:
        """The offset if it is known, and otherwise zero. It must suit `y`."""
        if isinstance(self._known_offset, complex) and not y.is_complex():
            raise ValueError("offset is complex but y is real. Give a real offset.")
        return self._known_offset

    @property
    def _wrong_share(self) -> float:
        """The share of the outliers that differ from the right value. The others hit it by
        chance."""
        return 1 - 1 / self.levels

    def _starts(self, observed: Observed) -> list[tuple[float, Tensor | bool]]:
        """The fault rates to start from, each with the signals for which it is worth a try."""
        return [(_TRIED_RATE, True)]

    def _odds(self, observed: Observed, q: Tensor, std: Tensor) -> Tensor:
        return self.odds(observed, q, std).clamp(_LEAST_ODDS, 1 / _LEAST_ODDS)

    def _shifted(self, q: Tensor, estimates: Estimates) -> Tensor:
        """q less an estimated offset. One that is held is part of the thresholds."""
        return q if self.flaws.holds_offset else shifted(q, estimates.offset)

    def _ideal(self) -> Self:
        """This channel with no flaws, and with its noise estimated."""
        ideal = self._with(fault_rate=None, offset=None)
        ideal.fixed = False
        return ideal

    def _with(self, **starts: float | None) -> Self:
        """A copy of this channel with other starting values for its flaws."""
        wider = copy.copy(self)
        wider.flaws = self.flaws._replace(**starts)  # type: ignore[arg-type]
        return wider
