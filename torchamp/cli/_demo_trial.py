"""Measure a recording with one noisy bit at a time, and recover it in a wavelet basis."""

import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softshrink

import torchamp
from torchamp._simulation import add_noise, quantize, seeded, snr_db
from torchamp.operators import RandomTransform, Wavelet

_NOISE = 0.01  # as a share of the measurements' power: 20 dB before the quantiser


class Estimate(NamedTuple):
    signal: Tensor  # with the original's shape, mean and norm
    snr_db: float
    seconds: float


class Trial(NamedTuple):
    name: str
    original: Tensor
    bits: int
    estimates: dict[str, Estimate]


def run_trial(
    name: str, recording: np.ndarray, *, ratio: float = 4, seed: int = 0, trained: bool = False
) -> Trial:
    """Measure a signal or an image with `ratio` bits for each sample, and recover it three ways.

    The mean is removed before measuring, as by an AC-coupled sensor, and does not count in the SNR.
    Signs carry no norm, so each estimate is given the original's norm and mean for display. If
    `trained`, the shipped network for photographs takes the place of soft thresholding.
    """
    original = torch.tensor(recording, dtype=torch.float32)
    x = (original - original.mean()).flatten()

    basis = Wavelet(original.shape, "db4")
    sensor = RandomTransform(round(ratio * len(x)), len(x), seed=seed)
    z = sensor(x)
    y = quantize(add_noise(seeded(seed, "noise"), z, _NOISE * z.square().mean()))

    def score(method: Callable[[], Tensor]) -> Estimate:
        start = time.perf_counter()
        estimate = method()
        seconds = time.perf_counter() - start
        restored = estimate * (x.norm() / estimate.norm()) + original.mean()
        return Estimate(restored.reshape(original.shape), float(snr_db(estimate, x)), seconds)

    A = sensor @ basis
    methods = {
        "back-projection": lambda: sensor.H(y),
        "best soft threshold": lambda: basis(_best_threshold(A.H(y), basis.H(x))),
        "torchamp": lambda: basis(torchamp.recover(y, A, progress=sys.stderr.isatty()).x),
    }
    if trained:
        network = torchamp.load("photographs", shape=original.shape).requires_grad_(False)
        methods["torchamp, trained"] = lambda: network(y, sensor).x
        del methods["best soft threshold"]
    return Trial(name, original, len(y), {label: score(f) for label, f in methods.items()})


def summary(trials: Sequence[Trial]) -> str:
    """A table of each estimate's SNR and time."""
    lines = []
    for name, original, bits, estimates in trials:
        lines.append(f"{name}: {' x '.join(map(str, original.shape))} samples from {bits:,} bits")
        for method, (_, snr, seconds) in estimates.items():
            lines.append(f"  {method:<21}SNR {snr:4.1f} dB {seconds:7.2f} s")
    return "\n".join(lines)


def _best_threshold(noisy: Tensor, truth: Tensor) -> Tensor:
    """Soft-threshold `noisy`, with the oracle threshold that gives the best SNR against `truth`."""
    thresholds = noisy.abs().median() * torch.linspace(0, 5, 26)
    shrunk = (softshrink(noisy, threshold) for threshold in thresholds.tolist())
    return max(shrunk, key=lambda estimate: float(snr_db(estimate, truth)))
