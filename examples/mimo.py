"""Estimate massive-MIMO uplink channels from 1-, 2- and 3-bit ADCs.

Four users send pilots at once to a row of antennas, which receives Y = Q(H·S + W). H has a row
for each antenna and a column for each user and delay. A few clusters of paths make it up, so it is
nearly sparse over angle and delay: H = F·X, with F the DFT. Then Y = Q(A·X + W) for A = F ⊗ Sᵀ.
Given training channels, each user gets a `LowRankMixture` instead, and H is recovered directly.

The channels are the CDL models of 3GPP TR 38.901, drawn by NVIDIA's Sionna (Apache-2.0), which
torchamp's `mimo` extra installs.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchamp
from torchamp.channels import OneBit, Quantized
from torchamp.operators import Kronecker
from torchamp.priors import LowRankMixture, Prior

CARRIER, BANDWIDTH, DELAY_SPREAD = 28e9, 50e6, 30e-9  # Hz, Hz, s
AZIMUTHS = (-40, -15, 10, 35)  # degrees by which the array is turned, for each user
USERS, TAPS, PILOTS = len(AZIMUTHS), 16, 256

# For each number of bits, the uniform quantiser that best fits a standard normal variable: its
# step, and its mean squared error.
ADCS = {1: (1.5958, 0.3634), 2: (0.9957, 0.1188), 3: (0.5860, 0.03744)}

Estimates = dict[str, Tensor]
Errors = dict[int, dict[str, list[float]]]  # in dB, by bits, method and SNR


def draw_channels(model: str, antennas: int, count: int) -> Tensor:
    """Channels (count, antennas, USERS, TAPS). Every user arrives with the same power, 1/USERS."""
    from sionna.phy.channel import cir_to_time_channel
    from sionna.phy.channel.tr38901 import CDL, AntennaArray

    handset = AntennaArray(1, 1, "single", "V", "omni", CARRIER, device="cpu")
    station = AntennaArray(1, antennas, "single", "V", "38.901", CARRIER, device="cpu")

    def draw(azimuth: float) -> Tensor:
        turned = torch.tensor([math.radians(azimuth), 0.0, 0.0])
        link = handset, station, "uplink"
        cdl = CDL(model, DELAY_SPREAD, CARRIER, *link, bs_orientation=turned, device="cpu")
        paths = (cdl(len(chunk), 1, BANDWIDTH) for chunk in torch.arange(count).split(100))
        taps = [cir_to_time_channel(BANDWIDTH, *p, -2, TAPS - 3, normalize=True) for p in paths]
        return torch.cat(taps).reshape(count, antennas, TAPS)

    return torch.stack([draw(azimuth) for azimuth in AZIMUTHS], -2) / USERS**0.5


def pilot_matrix() -> Tensor:
    """S (USERS·TAPS, PILOTS): cyclic shifts of a Zadoff-Chu sequence, which are orthogonal."""
    t = torch.arange(PILOTS)
    sequence = torch.exp(1j * math.pi / PILOTS * (37 * t * t % (2 * PILOTS)))
    return torch.stack([sequence.roll(shift) for shift in range(USERS * TAPS)])


def dft(size: int) -> Tensor:
    """The unitary DFT matrix, whose columns are the array's beams from one side to the other."""
    return torch.fft.fftshift(torch.fft.fft(torch.eye(size), norm="ortho"), -1)


class EachUser(Prior):
    """The users' channels are independent, so each has a prior of its own, fitted to examples."""

    needs_white_noise = has_structure = holds_widths_only = True

    def __init__(self, H: Tensor) -> None:
        super().__init__()
        self.users = torch.nn.ModuleList(LowRankMixture.fit(h) for h in by_user(H))
        self.power = float(H.abs().square().mean())

    def start(self, x: Tensor, power: Tensor) -> tuple:
        return ()

    def posterior(self, r: Tensor, r_var: Tensor, estimates: tuple) -> tuple[Tensor, Tensor]:
        parts = zip(self.users, by_user(r.view(len(r), -1, USERS, TAPS)), strict=True)
        means, variances = zip(*(user.posterior(h, r_var, ()) for user, h in parts), strict=True)
        x, x_var = (from_users(torch.stack(part)).flatten(1) for part in (means, variances))
        return x, x_var


class Receiver:
    """ADCs whose range suits the received power: 1 from the users, plus `noise_var`."""

    def __init__(self, bits: int, noise_var: float) -> None:
        step, self.distortion = ADCS[bits]
        self.bits, self.noise_var, self.S = bits, noise_var, pilot_matrix()
        self.step = step * math.sqrt((1 + noise_var) / 2)
        self.edges = self.step * (torch.arange(1, 2**bits) - 2 ** (bits - 1))
        self.channel = OneBit() if bits == 1 else Quantized(self.edges)

    def measure(self, H: Tensor, generator: torch.Generator) -> Tensor:
        """The bin numbers (..., antennas, PILOTS) of I, plus 1j times those of Q."""
        Z = H.flatten(-2) @ self.S
        Z = Z + self.noise_var**0.5 * torch.randn(Z.shape, dtype=Z.dtype, generator=generator)
        return torch.view_as_complex(torch.bucketize(torch.view_as_real(Z), self.edges).float())

    def amp(self, Y: Tensor) -> Tensor:
        """torchamp's estimate. It is told neither the noise nor anything about the channels."""
        antennas = Y.shape[-2]
        F = dft(antennas)
        X = torchamp.recover(Y.flatten(-2), Kronecker(F, self.S.T), channel=self.channel).x
        if self.bits == 1:  # signs carry no norm, so it comes from the received power
            X = X * antennas**0.5
        return (F @ X.unflatten(-1, (antennas, -1))).unflatten(-1, (USERS, TAPS))

    def fitted_amp(self, Y: Tensor, prior: Prior) -> Tensor:
        """The same with a prior from examples. It is still not told the noise."""
        A = Kronecker(torch.eye(Y.shape[-2]), self.S.T)
        H, H_var, *_ = torchamp.recover(Y.flatten(-2), A, prior=prior, channel=self.channel)
        if self.bits == 1:
            H = H * (Y.shape[-2] / (H.abs().square() + H_var).sum(-1, keepdim=True)).sqrt()
        return H.unflatten(-1, (-1, USERS, TAPS))

    def least_squares(self, Y: Tensor) -> Tensor:
        """Least squares on the ADCs' output levels, divided by the Bussgang gain to be unbiased."""
        levels = self.step * (Y - (2**self.bits - 1) / 2 * (1 + 1j))
        return (levels @ self.S.mH / (PILOTS * (1 - self.distortion))).unflatten(-1, (USERS, TAPS))

    def lmmse(self, Y: Tensor, powers: Tensor, modes: Tensor) -> Tensor:
        """Bussgang LMMSE, given the eigenvalues and eigenvectors of each user's covariance.

        The ADCs count as a gain plus white distortion. The pilots are orthogonal, so least squares
        loses nothing and leaves white error, and a Wiener filter for each user does the rest.
        """
        distortion = (1 + self.noise_var) * self.distortion / (1 - self.distortion)
        gains = powers / (powers + (self.noise_var + distortion) / PILOTS)
        rough = by_user(self.least_squares(Y))
        return from_users((rough @ modes.conj() * gains[:, None]) @ modes.mT)


def by_user(H: Tensor) -> Tensor:
    """Channels as vectors (USERS, count, antennas·TAPS)."""
    return H.permute(2, 0, 1, 3).flatten(-2)


def from_users(h: Tensor) -> Tensor:
    """The inverse of `by_user`."""
    return h.unflatten(-1, (-1, TAPS)).permute(1, 2, 0, 3)


def covariance(H: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of each user's sample covariance."""
    powers, modes = torch.linalg.eigh(by_user(H).mT @ by_user(H).conj() / len(H))
    return powers.clamp(min=0), modes


def estimate(
    receiver: Receiver, Y: Tensor, powers: Tensor, modes: Tensor, prior: Prior
) -> Estimates:
    white = powers.mean(-1, keepdim=True).expand_as(powers)
    return {
        "least squares": receiver.least_squares(Y),
        "LMMSE, known power": receiver.lmmse(Y, white, modes),
        "LMMSE, known covariance": receiver.lmmse(Y, powers, modes),
        "torchamp": receiver.amp(Y),
        "torchamp, fitted": receiver.fitted_amp(Y, prior),
    }


def nmse_db(estimate: Tensor, H: Tensor) -> float:
    return 20 * math.log10((estimate - H).norm() / H.norm())


def plot(path: Path, title: str, maps: Estimates, snrs: Sequence[float], errors: Errors) -> None:
    figure = Figure(figsize=(13.5, 7.5), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False)[:, 0]
    top.suptitle(title, weight="bold")
    row = top.subplots(1, len(maps), sharex=True, sharey=True)
    beams = {name: (dft(len(H)).mH @ H).abs() for name, H in maps.items()}
    for axes, (name, X) in zip(row, beams.items(), strict=True):
        power = 20 * (X / beams["channel"].max()).log10().clamp(min=-2)
        image = axes.imshow(power.numpy(), vmin=-40, vmax=0, aspect="auto", origin="lower")
        axes.set_title(name, size=11)
        axes.set_xlabel("delay (taps)")
    row[0].set_ylabel("angle (beams)")
    top.colorbar(image, ax=row, label="power (dB)", pad=0.01)

    bottom.suptitle("Error over all channels (lower is better)", weight="bold")
    row = bottom.subplots(1, len(errors), sharey=True)
    for axes, (bits, curves) in zip(row, errors.items(), strict=True):
        for (name, curve), style in zip(
            curves.items(), ("s:", "v--", "^--", "o-", "D-"), strict=True
        ):
            axes.plot(snrs, curve, style, label=name)
        axes.set_title(f"{bits}-bit ADCs", size=11)
        axes.set(xlabel="SNR per antenna (dB)", xticks=snrs)
        axes.grid(alpha=0.3)
    row[0].set_ylabel("normalised squared error (dB)")
    bottom.legend(handles=row[0].lines, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


def main(argv: Sequence[str] | None = None) -> Errors:
    """Print, draw and return the errors."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--model", choices=list("ABCDE"), default="C", help="the CDL model (default: C)")
    add("--antennas", type=int, default=64, help="default: 64")
    add("--snrs", type=float, nargs="+", default=[-10, 0, 10, 20], help="default: -10 0 10 20")
    add("--trials", type=int, default=16, help="channels to estimate (default: 16)")
    add("--training", type=int, default=4000, help="channels to learn from (default: 4000)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--output", type=Path, default=Path("results/mimo.png"), help="default: %(default)s")
    args = parser.parse_args(argv)
    if min(args.antennas, args.trials, args.training - 1) < 1:
        parser.error("--antennas and --trials must be 1 or more, and --training 2 or more")
    try:
        from sionna.phy import config
    except ModuleNotFoundError:
        parser.exit(1, "This example needs Sionna: pip install sionna-no-rt\n")
    args.output.parent.mkdir(parents=True, exist_ok=True)

    config.seed = args.seed
    noise = torch.Generator().manual_seed(args.seed + 1)
    print(f"Drawing CDL-{args.model} channels...", flush=True)
    H = draw_channels(args.model, args.antennas, args.trials)
    training = draw_channels(args.model, args.antennas, args.training)
    statistics = *covariance(training), EachUser(training)

    errors: Errors = {bits: {} for bits in ADCS}
    shown = min(args.snrs, key=abs)
    for bits, curves in errors.items():
        for snr in args.snrs:
            receiver = Receiver(bits, 10 ** (-snr / 10))
            estimates = estimate(receiver, receiver.measure(H, noise), *statistics)
            for name, guess in estimates.items():
                curves.setdefault(name, []).append(nmse_db(guess, H))
            if (bits, snr) == (1, shown):
                maps = {name: h[0, :, 0] for name, h in {"channel": H, **estimates}.items()}
        print(f"\n{f'{bits}-bit error (dB) at SNR':<27}", *(f"{snr:6g}" for snr in args.snrs))
        for name, curve in curves.items():
            print(f"  {name:<25}", *(f"{error:6.1f}" for error in curve), flush=True)

    title = f"One user's CDL-{args.model} channel, from 1-bit ADCs at an SNR of {shown:g} dB"
    plot(args.output, title, maps, args.snrs, errors)
    print(f"\nWrote {args.output}")
    return errors


if __name__ == "__main__":
    main()
