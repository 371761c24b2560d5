"""Learn the edges of a 3-bit converter, starting from the best uniform ones.

The signals' sizes vary thirtyfold, so no one step suits them all.
"""

import torch
from torch import Tensor, nn

from torchamp import UnrolledAMP
from torchamp.channels import Quantized

M, N = 128, 64


def snr_db(channel: Quantized, A: Tensor, count: int) -> Tensor:
    """The mean SNR on new signals."""
    x = torch.randn(count, N) * (torch.rand(count, N).argsort() < 6) * 30 ** torch.rand(count, 1)
    y = channel.measure(x @ A.T + 0.005 * torch.randn(count, M), differentiable=True)
    error = UnrolledAMP(8, channel=channel, damping=0.9)(y, A).x - x
    return 10 * (x.square().sum(-1) / error.square().sum(-1)).log10().mean()


@torch.no_grad()
def tested(channel: Quantized, A: Tensor) -> float:
    """That SNR, on the same signals for every channel."""
    with torch.random.fork_rng():
        torch.manual_seed(1)
        return float(snr_db(channel, A, 4000))


def main(steps: int = 300) -> tuple[float, float]:
    torch.manual_seed(0)
    A = torch.randn(M, N) / M**0.5
    uniform = max(
        (Quantized.uniform(3, s) for s in torch.logspace(-1.3, 0, 14)), key=lambda q: tested(q, A)
    )
    channel = Quantized(nn.Parameter(torch.tensor(uniform.edges)))
    optimizer = torch.optim.Adam(channel.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (-snr_db(channel, A, 128)).backward()
        if nn.utils.clip_grad_norm_(channel.parameters(), 1.0).isfinite():
            optimizer.step()
        schedule.step()
    before, after = tested(uniform, A), tested(channel, A)
    print(f"{before:.2f} dB with the edges", *(f"{edge:.2f}" for edge in uniform.edges))
    print(f"{after:.2f} dB with the edges", *(f"{edge:.2f}" for edge in channel.edges.tolist()))
    return before, after


if __name__ == "__main__":
    main()
