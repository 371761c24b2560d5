"""Recover a signal from a comparator with an unknown offset, which flips one sign in twenty."""

import matplotlib.pyplot as plt
import torch

import torchamp
from torchamp.channels import OneBit


def main(output="comparator.png"):
    torch.manual_seed(0)
    A, x = torch.randn(1500, 300), torch.randn(300) * (torch.rand(300) < 0.05)
    x = x / x.norm()
    y = (A @ x > 0.4) ^ (torch.rand(1500) < 0.05)

    found = torchamp.recover(y, A)
    ideal = torchamp.recover(y, A, channel=OneBit(ideal=True))
    print(f"Fault rate {found.channel.fault_rate:.3f}, offset {found.channel.offset:.2f}")

    figure, panels = plt.subplots(2, figsize=(8, 4), sharex=True, sharey=True, layout="constrained")
    snrs = {}
    for axes, name, got in zip(panels, ("ideal=True", "default"), (ideal, found), strict=True):
        snrs[name] = snr = -20 * (got.x - x).norm().log10()
        print(f"{name}: {snr:.1f} dB")
        axes.plot(x.where(x != 0, torch.nan), "o", color="0.3", fillstyle="none", label="true")
        axes.plot(got.x, ".", label="estimate")
        axes.set_title(f"{name}: {snr:.1f} dB", loc="left")
    panels[0].legend(ncols=2)
    figure.savefig(output, dpi=90)
    return snrs


if __name__ == "__main__":
    main()
