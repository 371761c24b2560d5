"""Learn the thresholds of a 1-bit sensor, by gradients through its quantiser.

At the start, their spread is six times that of the values that they measure.
"""

import torch
from torch import Tensor, nn

import torchamp
from torchamp.channels import OneBit

M, N = 192, 48


def nmse_db(network: torchamp.UnrolledAMP, A: Tensor, count: int) -> Tensor:
    """The mean NMSE in dB on new signals. Thresholds reveal the norm, so it is scored too."""
    x = torch.randn(count, N) * (torch.rand(count, N).argsort() < 5)
    y = network.channel.measure(x @ A.T + 0.01 * torch.randn(count, M), differentiable=True)
    return 10 * ((network(y, A).x - x).square().sum(-1) / x.square().sum(-1)).log10().mean()


def main(steps: int = 200) -> tuple[float, float]:
    torch.manual_seed(0)
    A, thresholds = torch.randn(M, N) / M**0.5, nn.Parameter(torch.randn(M))
    network = torchamp.UnrolledAMP(6, channel=OneBit(thresholds=thresholds), damping=0.9)
    with torch.no_grad():
        before = float(nmse_db(network, A, 1000))
    optimizer = torch.optim.Adam([thresholds], lr=0.02)
    for _ in range(steps):
        optimizer.zero_grad()
        nmse_db(network, A, 64).backward()
        if nn.utils.clip_grad_norm_([thresholds], 1.0).isfinite():
            optimizer.step()
    with torch.no_grad():
        after = float(nmse_db(network, A, 1000))
    print(f"NMSE {before:.1f} dB before training, and {after:.1f} dB after")
    return before, after


if __name__ == "__main__":
    main()
