"""Confidence intervals for means."""

import math
import statistics
from collections.abc import Hashable, Sequence
from typing import NamedTuple


class Interval(NamedTuple):
    """A mean and the half-width of its 95% confidence interval, which is None for one sample."""

    mean: float
    margin: float | None

    def __format__(self, spec: str) -> str:
        mean = format(self.mean, spec)
        return mean if self.margin is None else f"{mean} ± {self.margin:{spec.lstrip('+')}}"


def interval(samples: Sequence[float], groups: Sequence[Hashable] | None = None) -> Interval:
    """Student's interval for the mean of `samples`.

    They are independent, or else their `groups` are, as when the signals of a group share a random
    matrix. One group alone is taken as given, and its samples as independent.
    """
    from scipy.special import stdtrit  # which `import torchamp` must not load

    mean = statistics.fmean(samples)
    labels = groups if groups is not None and len(set(groups)) > 1 else range(len(samples))
    deviations: dict[Hashable, float] = {}
    for label, sample in zip(labels, samples, strict=True):
        deviations[label] = deviations.get(label, 0.0) + sample - mean
    if (count := len(deviations)) == 1:
        return Interval(mean, None)
    squares = sum(deviation**2 for deviation in deviations.values()) * count / (count - 1)
    return Interval(mean, float(stdtrit(count - 1, 0.975)) * math.sqrt(squares) / len(samples))
