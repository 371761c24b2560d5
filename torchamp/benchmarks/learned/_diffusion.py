"""A diffusion model as the prior of `recover`, beside a published sampler on the same model."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torchamp import load, recover
from torchamp._methods import run_method
from torchamp._simulation import add_noise, draw_matrix, seeded
from torchamp.benchmarks._harness import Options, Row, Run, Task
from torchamp.benchmarks._report import Entry, Report, summarise
from torchamp.benchmarks.learned._pictures import digests_of, psnr_db, read_folder
from torchamp.channels import Channel, Gaussian, OneBit
from torchamp.operators import Matrix, Operator, RandomTransform
from torchamp.priors import Denoiser, Diffusion, Prior, Smooth

# For 3 × 32 × 32 values, these are the 2,000 signs of QCS-SGM's paper, and 500 analogue values.
_SETTINGS = {"Signs": (2000 / 3072, OneBit()), "Analogue": (500 / 3072, Gaussian())}
_NOISE_STD = 1e-3
_MOST_DENSE = 2**25  # entries of A, beyond which a `RandomTransform` takes its place
_METHODS = "Smooth", "photographs", "Diffusion", "DiffPIR"
# The sampler's noise levels. The range was chosen on a picture outside the manual's table.
_LOUDEST, _QUIETEST, _LEVELS = 1.0, 0.02, 400
# Its proximal step takes the noise to be at least this share of its own, so that few steps solve
# it.
_SOFTNESS, _PROXIMAL_STEPS = 0.3, 15
_QUICK_LEVELS = 4


def run_diffusion(options: Options, folder: Path, model: str) -> list[Path]:
    """Measure every method on each picture in `folder`, then report those pictures."""
    pictures = read_folder(folder, options.quick, grey=False)
    run = Run("diffusion", options, {"model": model} | digests_of(pictures))

    def measure(picture: Tensor, ratio: float, channel: Channel, method: str) -> Iterator[Row]:
        x, shape, calls = picture.flatten()[None].to(options.device), picture.shape, list[int]()
        m, n, generator = round(ratio * x.numel()), x.numel(), seeded(options.seed, "diffusion")
        A: Operator = RandomTransform(m, n, seed=options.seed, device=x.device)
        A = Matrix(draw_matrix(generator, m, n).to(x.device)) if m * n <= _MOST_DENSE else A
        y = channel.measure(add_noise(generator, A(x).cpu(), _NOISE_STD**2)).to(x.device)
        prior = _prior(method, model, tuple(shape)).to(x.device)
        if isinstance(prior, Denoiser):
            prior.module.register_forward_hook(lambda _, given, __: calls.append(len(given[0])))

        def solve(y: Tensor, A: Operator) -> Tensor:
            calls.clear()
            if method == "DiffPIR" and isinstance(prior, Denoiser):
                return diffpir(y, A, prior, channel, _QUICK_LEVELS if options.quick else _LEVELS)
            return recover(y, A, prior=prior, channel=channel).x

        trial = run_method(solve, y, A, {})
        scale = 1 if channel.carries_scale else (trial.x * x).sum() / trial.x.square().sum()
        yield {
            "psnr_db": psnr_db(scale * trial.x, x),
            "own_scale_db": psnr_db(trial.x, x),
            "calls": sum(calls),
            "seconds": round(trial.seconds, 3),
        }

    run.complete(
        Task(
            {"picture": name, "measurements": label, "method": method},
            partial(measure, picture, *setting, method),
        )
        for method in _METHODS
        for name, picture in pictures.items()
        for label, setting in _SETTINGS.items()
    )
    rows = [row for row in run.rows() if row["picture"] in pictures]
    panel = summarise(rows, "measurements", rival="photographs", score="psnr_db")[()]
    report = Report(
        run,
        "# A diffusion model as the prior",
        f"Each of {len(pictures)} pictures is measured by 0.65 signs or 0.16 analogue values for "
        f"each of its values, with noise of deviation {_NOISE_STD}. The first three methods are "
        f"priors of `recover`, and the last two use {model}. DiffPIR is told the noise, and gives "
        "one draw. An estimate from signs gets the scale that fits the picture best; the CSV also "
        "has the PSNR without that. ± is a 95% confidence interval, and the gain is over the "
        "shipped prior, paired by picture.",
    )

    def cost(entry: Entry) -> str:
        return f"{entry.mean('calls'):.0f} in {entry.seconds:.1f} s"

    report.table("Mean PSNR in dB", "Measurements", panel, "Diffusion")
    report.table("Network calls for a picture", "Measurements", panel, form=cost)
    report.dots(report.grid(1, 1)[0, 0], panel, xlabel="PSNR (dB)")
    return report.write(rows)


def _prior(method: str, model: str, shape: tuple[int, ...]) -> Prior:
    if method == "photographs":
        return load(method, shape=shape).prior
    return Smooth(shape) if method == "Smooth" else Diffusion.from_pretrained(model, shape)


@torch.no_grad()
def diffpir(y: Tensor, A: Operator, prior: Denoiser, channel: Channel, levels: int) -> Tensor:
    """One estimate (B, N) by DiffPIR (Zhu and others, 2023), with fresh noise in every step.

    Each step adds noise, denoises, and moves to the nearest picture that fits the measurements.
    """
    generator, x = seeded("DiffPIR"), y.new_zeros(len(y), A.shape[1])
    for sigma in torch.logspace(math.log10(_LOUDEST), math.log10(_QUIETEST), levels).tolist():
        noisy = x + sigma * torch.randn(x.shape, generator=generator).to(x)
        found = prior.denoise(noisy.view(-1, *prior.shape or ()), x.new_full([len(x)], sigma))
        x = _nearest(found.flatten(1), sigma, y, A, channel)
    return x


def _nearest(start: Tensor, sigma: float, y: Tensor, A: Operator, channel: Channel) -> Tensor:
    """The proximal step of the log-likelihood, by Nesterov's method."""
    (m, n), observed = A.shape, channel.observe(y, y.new_ones(1))
    std = (_SOFTNESS * sigma * A.norm() / m**0.5).clamp(min=_NOISE_STD)
    condition = 1 + (sigma / std) ** 2 * A.norm().square() * (m**-0.5 + n**-0.5) ** 2
    momentum, x, last = 1 - 2 / (condition.sqrt() + 1), start, start
    for _ in range(_PROXIMAL_STEPS):
        ahead = x + momentum * (x - last)
        pull = sigma**2 * A.H(channel.score(observed, A(ahead), std).slope / std)
        x, last = ahead + (pull + start - ahead) / condition, x
    return x
