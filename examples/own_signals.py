"""Train a prior on your own signals, here pulses that ring, and recover them from few signs."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from lightning import Trainer

import torchamp
from torchamp.priors import Denoiser, LowRankMixture, UNet
from torchamp.training import RecoveryData, RecoveryTask


def pulses(count):
    onset, pitch, size = torch.rand(3, count, 3, 1)
    t = (torch.arange(256) - 230 * onset).relu()
    return ((0.5 + size) * torch.sin((0.2 + 0.3 * pitch) * t) * torch.exp(-t / 15)).sum(1)


def train(examples, steps):
    network = torchamp.UnrolledAMP(10, prior=Denoiser(UNet(1)), algorithm="gvamp", learn="damping")
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "signals.npy"), examples)
        data = RecoveryData(signals=str(file), ratio=1, noise_var=0, batches=steps, held_out=32)
        trainer = Trainer(max_epochs=1, gradient_clip_val=1, barebones=True)
        trainer.fit(RecoveryTask(network, learning_rate=0.02, alone=0.98), data)
    return network.requires_grad_(False)


def main(output="own_signals.png", steps=2000):
    torch.manual_seed(0)
    examples, x, A = pulses(5000), pulses(32), torch.randn(256, 256)
    y, x = x @ A.T > 0, x / x.norm(dim=-1, keepdim=True)
    estimates = {
        "built-in": torchamp.recover(y, A).x,
        "fitted": torchamp.recover(y, A, prior=LowRankMixture.fit(examples)).x,
        "trained": train(examples, steps)(y, A).x,
    }

    figure, panels = plt.subplots(3, figsize=(8, 4.5), sharex=True, layout="constrained")
    snrs = {}
    for axes, (name, estimate) in zip(panels, estimates.items(), strict=True):
        estimate = estimate / estimate.norm(dim=-1, keepdim=True)
        snrs[name] = snr = -20 * (estimate - x).norm(dim=-1).log10().mean()
        print(f"{name}: {snr:.1f} dB")
        axes.plot(x[0], color="0.7", linewidth=3)
        axes.plot(estimate[0], linewidth=1)
        axes.set_title(f"{name}: {snr:.1f} dB on average", loc="left")
    figure.savefig(output, dpi=90)
    return snrs


if __name__ == "__main__":
    main()
