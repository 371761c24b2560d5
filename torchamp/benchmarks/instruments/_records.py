"""Seeded records with the flaws of real experiments, of which the channel is told nothing."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchamp._simulation import seeded
from torchamp.benchmarks.instruments._problems import Sampler, Trial
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.operators import Hadamard, Matrix


def _rms(z: Tensor) -> float:
    return float(z.abs().square().mean().sqrt())


def _add(rng: Sampler, z: Tensor, low: float, high: float, w: Tensor | None = None) -> Tensor:
    """`z` with `w`, or else white noise, added at `low` to `high` dB below it."""
    w = rng._replace(dtype=z.dtype).normal(*z.shape) if w is None else w
    return z + w * _rms(z) / _rms(w) / rng.number(10 ** (low / 20), 10 ** (high / 20))


def _red(rng: Sampler, m: int, low: float, high: float) -> Tensor:
    """Noise of unit variance, whose correlation time is `low` to `high` samples."""
    lag = torch.arange(m)[:, None] - torch.arange(m)
    weights = (lag >= 0) * (-lag.abs() / rng.number(low, high)).exp()
    return rng.normal(rng.signals, m) @ (weights / weights.norm(dim=1, keepdim=True)).T


def _trial(u: Tensor, A: Tensor, x: Tensor, channel: Channel | None = None) -> Trial:
    channel, x, k = channel or Gaussian(), x.to(u.dtype), int(x[0].count_nonzero())
    return Trial(channel.measure(u), A, x, channel, k if 2 * k < x.shape[1] else None)


def _adc(rng: Sampler, u: Tensor, bits: int, low: float = 2.5, high: float = 4) -> Quantized:
    """A converter whose range reaches `low` to `high` deviations of its input."""
    reach = rng.number(low, high) * _rms(u) / (1 + u.is_complex()) ** 0.5
    return Quantized.uniform(bits, 2 * reach / 2**bits)


def _waves(times: Tensor, n: int) -> Tensor:
    return (2j * math.pi * torch.outer(times, torch.arange(n)) / n).exp() / n**0.5


def _tones(rng: Sampler, share: float = 1) -> tuple[Tensor, Tensor]:
    """A random share of the rows of a cosine basis, in order, and a few tones."""
    n = rng.size(128, 300)
    A = (math.pi * torch.outer(torch.arange(n) + 0.5, torch.arange(n)) / n).cos()
    return (A / A.norm(dim=0))[rng.uniform(n) < share], rng.sparse(n, rng.size(3, n / 20))


def _chips(rng: Sampler, low: float, high: float) -> tuple[Tensor, Tensor]:
    """Random codes with `low` to `high` chips for each unknown, and a sparse signal."""
    n = rng.size(50, 300 / high)
    return rng.normal(rng.size(low * n, high * n), n), rng.sparse(n, rng.size(2, n / 12))


def _gaps(rng: Sampler, A: Tensor, x: Tensor) -> Trial:
    """A record that loses about 15 to 35% of its samples, in runs."""
    t, length = torch.arange(len(A)), rng.size(5, len(A) / 10)
    lost = rng.uniform(len(A) // length + 1).argsort()[t // length] * length
    A = A[lost >= rng.number(0.15, 0.35) * len(A)]
    return _trial(_add(rng, x @ A.T, 20, 45), A, x)


def _projections(rng: Sampler, angles: Tensor) -> Trial:
    """A slice of 16 by 16 pixels in a wavelet basis, projected on 20 detectors at each angle."""
    u, v = torch.cartesian_prod(*2 * [torch.arange(16) - 7.5]).T
    places = angles.cos()[:, None, None] * u + angles.sin()[:, None, None] * v
    rays = (1 - (places - torch.arange(20)[:, None] + 9.5).abs()).relu().flatten(0, 1)
    A, x = rng.scene(Matrix(rays[rays.any(1)]), 16)
    return _trial(_add(rng, x @ A.T, 30, 50), A, x)


def _amplified(rng: Sampler, A: Tensor, x: Tensor, bits: int = 0) -> Trial:
    """An amplifier adds low-pass noise over a white floor, perhaps ahead of a converter."""
    u = _add(rng, _add(rng, x @ A.T, 5, 20, _red(rng, len(A), 2, 30)), 30, 45)
    return _trial(u, A, x, _adc(rng, u, bits) if bits else None)


def _vibration_gaps(rng: Sampler) -> Trial:
    """An accelerometer with dropouts records a structure that has three broad resonances."""
    A, _ = _tones(rng)
    detuning = torch.arange(len(A)) - 0.5 * len(A) * rng.uniform(3, rng.signals, 1)
    spectrum = (1 / (1 + (detuning / rng.number(1, 4)) ** 2)).sum(0)
    return _gaps(rng, A, spectrum * rng.normal(rng.signals, len(A)))


def _tone_gaps(rng: Sampler) -> Trial:
    """A logger with dropouts records a few tones."""
    return _gaps(rng, *_tones(rng))


def _few_views(rng: Sampler) -> Trial:
    """A tomograph takes four to eight views, spread evenly over half a turn."""
    return _projections(rng, torch.linspace(0, math.pi, rng.size(5, 9))[1:])


def _limited_angle(rng: Sampler) -> Trial:
    """A tomograph can tilt its sample through only about 60 to 120 degrees."""
    return _projections(rng, torch.linspace(0, rng.number(1, 2.1), 14))


def _coloured(rng: Sampler) -> Trial:
    """Random projections are read in turn through an amplifier with low-pass noise."""
    return _amplified(rng, *_chips(rng, 0.6, 1.5))


def _coloured_cosines(rng: Sampler) -> Trial:
    """A few tones in low-pass noise are sampled at random times."""
    return _amplified(rng, *_tones(rng, rng.number(0.4, 0.8)))


def _sloping_floor(rng: Sampler) -> Trial:
    """A complete record holds a few lines on a noise floor that falls as a power of frequency."""
    rng = rng._replace(dtype=torch.complex64) if rng.uniform() < 0.5 else rng
    A, x = _tones(rng)
    A, f = _waves(torch.arange(len(A)), len(A)) if x.is_complex() else A, torch.arange(len(A))
    floor = rng.normal(*x.shape) * (f + rng.number(2, 10)) ** -rng.number(0.5, 1)
    return _trial(_add(rng, x @ A.T, 3, 20, floor @ A.T), A, x)


def _grain(rng: Sampler) -> Trial:
    """An ultrasonic probe hears flaws among the echoes of grains, which share its pulse's band."""
    n = rng.size(100, 280)
    lag = (torch.arange(n + 16)[:, None] - torch.arange(n) - 8) / rng.number(4, 7)
    A, x = (2 * math.pi * lag).cos() * (-2 * lag**2).exp(), rng.sparse(n, rng.size(2, n / 30))
    return _trial(_add(rng, _add(rng, x @ A.T, 8, 25, rng.normal(*x.shape) @ A.T), 30, 50), A, x)


def _lamp_drift(rng: Sampler) -> Trial:
    """The lamp of a single-pixel camera drifts by up to 5% while Hadamard masks are shown."""
    A, x = rng.scene(Hadamard((16, 16), rng.size(100, 256), binary=True), 16)
    lamp = 1 + rng.number(0.005, 0.05) * _red(rng, len(A), 100, 1000)
    return _trial(_add(rng, x @ A.T * lamp, 50, 65), A, x)


def _average_reference(rng: Sampler) -> Trial:
    """Electrodes are referred to their average, but the lead field of the dipoles is not."""
    m, n = rng.size(48, 128), rng.size(60, 200)
    sensors, sources = (p / p.norm(dim=1, keepdim=True) for p in map(rng.normal, (m, n), (3, 3)))
    gap = sensors[:, None] - rng.number(0.6, 0.8) * sources
    A, x = (gap * sources).sum(-1) / gap.norm(dim=-1) ** 3, rng.sparse(n, rng.size(2, 4))
    u = _add(rng, x @ A.T, 15, 35)
    return _trial(u - u.mean(-1, keepdim=True), A, x)


def _shot_to_shot(rng: Sampler) -> Trial:
    """In ghost imaging, each speckle pattern is multiplied by the unknown energy of its pulse."""
    A, x = _chips(rng, 0.8, 2)
    A, x = A.square(), x.abs()
    energy = 1 + rng.number(0.03, 0.25) * rng.normal(rng.signals, len(A))
    return _trial(_add(rng, x @ A.T * energy, 35, 50), A, x)


def _photons(rng: Sampler) -> Trial:
    """A microscope counts the photons of a few blurred molecules, and some dark counts."""
    grid = torch.cartesian_prod(*2 * [torch.arange(float(rng.size(12, 17)))])
    A = (-(grid[:, None] - grid).square().sum(-1) / rng.number(1.5, 4)).exp()
    x = rng.number(10, 300) * rng.sparse(len(A), rng.size(2, 8)).abs()
    return _trial(torch.poisson(x @ A.T + rng.number(0.02, 1), rng.generator), A, x)


def _off_grid(rng: Sampler) -> Trial:
    """Tones between the bins are sampled at random, and x is the spectrum of the whole record."""
    n, k, rng = rng.size(128, 300), rng.size(2, 5), rng._replace(dtype=torch.complex64)
    tones = (2j * math.pi * rng.uniform(rng.signals, k, 1) * torch.arange(n)).exp()
    F = _waves(torch.arange(n), n)
    x = (rng.normal(rng.signals, k, 1) * tones).sum(1) @ F.conj()
    A = F[rng.uniform(n) < rng.number(0.4, 0.7)]
    return _trial(_add(rng, x @ A.T, 15, 40), A, x)


def _nmr(rng: Sampler) -> Trial:
    """An NMR decay is sampled most densely early on, and its rate is known only to within 30%."""
    n, rate = rng.size(128, 300), rng.number(1, 3)
    t = torch.arange(n)[rng.uniform(n) < (-torch.arange(n) / n * rng.number(2, 4)).exp()]
    A, x = _waves(t, n) * (-rate * t[:, None] / n).exp(), rng.sparse(n, rng.size(3, n / 20)).abs()
    decay = (0.6 * (rng.uniform(rng.signals, 1) - 0.5) * rate * t / n).exp()
    return _trial(_add(rng, x.to(A.dtype) @ A.T * decay, 15, 35), A, x)


def _visibilities(rng: Sampler) -> Trial:
    """A radio interferometer sees point sources through an unknown phase at each antenna."""
    dishes, sky = rng.size(12, 24), torch.cartesian_prod(*2 * [torch.arange(16.0)])
    places, (p, q) = rng.normal(dishes, 2) / 6, torch.triu_indices(dishes, dishes, 1)
    A, x = (2j * math.pi * (places[p] - places[q]) @ (sky.T + 0j)).exp(), rng.sparse(256, 5).abs()
    gains = (1j * rng.number(0.03, 0.25) * rng.normal(rng.signals, dishes)).exp()
    return _trial(_add(rng, (x + 0j) @ A.T * gains[:, p] / gains[:, q], 10, 35), A, x)


def _fluorescence(rng: Sampler) -> Trial:
    """Lorentzian Raman lines stand on a broad hump of fluorescence."""
    t = torch.linspace(0, 1, n := rng.size(150, 300))
    A, x = 1 / (1 + ((t[:, None] - t) * n / rng.number(1, 2.5)) ** 2), rng.sparse(n, n // 40).abs()
    hump = (-(((t - rng.uniform(rng.signals, 1)) / rng.number(0.4, 1)) ** 2)).exp()
    return _trial(_add(rng, _add(rng, x @ A.T, 20, 40), -6, 10, hump), A, x)


def _clipping(rng: Sampler) -> Trial:
    """A recorder with too much gain clips a fifth to a half of the samples of a chord."""
    A, x = _tones(rng)
    u = _add(rng, x @ A.T, 25, 50)
    return _trial(u, A, x, _adc(rng, u, rng.size(5, 8), 0.7, 1.3))


def _coloured_adc(rng: Sampler) -> Trial:
    """Random projections with low-pass noise reach a converter of three to six bits."""
    return _amplified(rng, *_chips(rng, 1, 3), rng.size(3, 6))


def _hysteresis(rng: Sampler) -> Trial:
    """A comparator keeps its last output until its input leaves a band around zero."""
    A, x = _chips(rng, 3, 5)
    u = _add(rng, x @ A.T, 20, 40)
    decided = u.abs() > rng.number(0.1, 0.5) * _rms(u)
    return _trial(u.gather(1, (decided * torch.arange(len(A))).cummax(1).values), A, x, OneBit())


def _sigma_delta(rng: Sampler) -> Trial:
    """A first-order sigma-delta modulator turns oversampled tones into a stream of bits."""
    A, _ = _tones(rng)
    x = rng.sparse(n := len(A) // rng.size(4, 8), rng.size(2, 4))
    u = _add(rng, x @ A[:, :n].T, 25, 45)
    ones = (0.5 + rng.number(0.3, 0.48) * u / u.abs().amax(1, keepdim=True)).cumsum(1).floor()
    return _trial(ones.diff(prepend=0 * ones[:, :1]) - 0.5, A[:, :n], x, OneBit())


def _jammer(rng: Sampler) -> Trial:
    """A carrier of unknown frequency, up to 10 dB above the signal, jams a coded receiver."""
    A, x = _chips(rng._replace(dtype=torch.complex64), 1.5, 3)
    turns = rng.uniform(rng.signals, 1) * torch.arange(len(A)) + rng.uniform(rng.signals, 1)
    u = _add(rng, _add(rng, x @ A.T, 15, 35), -10, 3, (2j * math.pi * turns).exp())
    return _trial(u, A, x, _adc(rng, u, rng.size(4, 6)))


def _interleaved(rng: Sampler) -> Trial:
    """Two to eight converters take turns, and their unequal gains and offsets make false tones."""
    (A, x), ways, mismatch = _tones(rng), rng.size(2, 8), rng.number(0.02, 0.15)
    gain, offset = mismatch * rng.normal(2, ways)[:, torch.arange(len(A)) % ways]
    u = _add(rng, x @ A.T, 25, 45)
    return _trial(u * (1 + gain - gain.mean()) + offset * _rms(u), A, x, _adc(rng, u, 6))


def _phase_noise(rng: Sampler) -> Trial:
    """The oscillator of a 1-bit receiver wanders about the phase to which it is locked."""
    A, x = _chips(rng._replace(dtype=torch.complex64), 2, 4)
    phase = rng.number(0.1, 0.4) * _red(rng, len(A), 3, 30)
    return _trial(_add(rng, x @ A.T * (1j * phase).exp(), 15, 35), A, x, OneBit())


def _settling(rng: Sampler) -> Trial:
    """A multiplexed converter has no time to settle, so each value keeps part of the last."""
    A, x = _chips(rng, 0.8, 2)
    z = x @ A.T
    u = _add(rng, z - rng.number(0.03, 0.2) * z.diff(prepend=z[:, :1]), 25, 45)
    return _trial(u, A, x, _adc(rng, u, rng.size(3, 6)))


RECORDS: dict[str, Callable[[Sampler], Trial]] = {
    "vibration-gaps": _vibration_gaps,
    "tone-gaps": _tone_gaps,
    "few-views": _few_views,
    "limited-angle": _limited_angle,
    "coloured": _coloured,
    "coloured-cosines": _coloured_cosines,
    "sloping-floor": _sloping_floor,
    "grain": _grain,
    "lamp-drift": _lamp_drift,
    "average-reference": _average_reference,
    "shot-to-shot": _shot_to_shot,
    "photons": _photons,
    "off-grid": _off_grid,
    "nmr": _nmr,
    "visibilities": _visibilities,
    "fluorescence": _fluorescence,
    "clipping": _clipping,
    "coloured-adc": _coloured_adc,
    "hysteresis": _hysteresis,
    "sigma-delta": _sigma_delta,
    "jammer": _jammer,
    "interleaved": _interleaved,
    "phase-noise": _phase_noise,
    "settling": _settling,
}


def draw_record(seed: int, kind: str, number: int, count: int = 8) -> Trial:
    """Trial `number` of a kind, with `count` signals."""
    return RECORDS[kind](Sampler(seeded(seed, "records", kind, number), torch.float32, count))
