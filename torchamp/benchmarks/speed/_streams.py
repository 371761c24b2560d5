"""The iterations that a warm start saves on signals that change slowly."""

from collections.abc import Iterator

import torch

from torchamp._recover import recover
from torchamp._simulation import add_noise, draw_matrix, draw_signals, seeded, snr_db
from torchamp.benchmarks._harness import Options, Row
from torchamp.benchmarks.speed._problems import FRACTION, Experiment
from torchamp.channels import Channel, Gaussian, OneBit, Quantized

DRIFT = 0.02  # the standard deviation of each entry's relative change from one frame to the next
CASES = {  # the bits (0 for analogue values), and the noise variance over the power of A·x
    "signs at 20 dB": (1, 0.01),
    "signs without noise": (1, 0.0),
    "3 bits at 20 dB": (3, 0.01),
    "analogue at 20 dB": (0, 0.01),
}
_FRAMES = 4


def measure(bits: int, noise: float, experiment: Experiment, options: Options) -> Iterator[Row]:
    """A row for each frame after the first, which compares a cold start with a warm one.

    Each frame has new noise, and the warm start is the solution of the frame before.
    """
    generator, n = seeded("streams", options.seed), experiment.size
    A = draw_matrix(generator, 2 * n, n)
    x = draw_signals(generator, max(experiment.batch // 8, 2), n, FRACTION)
    power, warm = float((x @ A.T).var()), None
    channel: Channel = OneBit() if bits else Gaussian()
    if bits > 1:
        channel = Quantized.uniform(bits, 4 * power**0.5 / 2**bits)
    for frame in range(_FRAMES + 1):
        x = x * (1 + DRIFT * torch.randn(x.shape, generator=generator))
        y = channel.measure(add_noise(generator, x @ A.T, noise * power))
        cold, warm = (
            recover(y, A.to(options.device), channel=channel, start=start) for start in (None, warm)
        )
        if frame:
            before, after = (snr_db(s.x.cpu(), x, unit_norm=bits == 1) for s in (cold, warm))
            yield {
                "cold": cold.iterations.float().mean().item(),
                "warm": warm.iterations.float().mean().item(),
                "gain_db": (after - before).mean().item(),
            }
