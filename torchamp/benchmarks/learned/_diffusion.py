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
_METHODS = "Smooth", "photographs", "Diffusion", "QCS-SGM"
# The sampler's published settings for CIFAR-10: its noise levels, the steps at each, and the size
# of a step at the last.
_LOUDEST, _QUIETEST, _LEVELS, _STEPS, _LAST_STEP = 50.0, 0.01, 232, 5, 6.2e-6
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
            if method == "QCS-SGM" and isinstance(prior, Denoiser):
                return langevin(y, A, prior, channel, _QUICK_LEVELS if options.quick else _LEVELS)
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
        f"priors of `recover`, and the last two use {model}. QCS-SGM is told the noise, and gives "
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
def langevin(y: Tensor, A: Operator, prior: Denoiser, channel: Channel, levels: int) -> Tensor:
    """One draw (B, N) by QCS-SGM (Meng and Kabashima, 2023), which is annealed Langevin dynamics.

    At each level, the noise on x is taken to reach the measurements as independent noise.
    """
    (m, n), generator = A.shape, seeded("langevin")
    observed, row_power = channel.observe(y, y.new_ones(1)), A.norm().square() / m

    def denoised(x: Tensor, sigma: float) -> Tensor:
        return prior.denoise(x.view(-1, *prior.shape or ()), x.new_full([len(x)], sigma)).flatten(1)

    x = torch.rand(len(y), n, generator=generator).to(y)
    for sigma in torch.logspace(math.log10(_LOUDEST), math.log10(_QUIETEST), levels).tolist():
        step, std = (
            _LAST_STEP * (sigma / _QUIETEST) ** 2,
            (_NOISE_STD**2 + sigma**2 * row_power).sqrt(),
        )
        for _ in range(_STEPS):
            pull = A.H(channel.score(observed, A(x), std).slope / std)
            noise = math.sqrt(2 * step) * torch.randn(x.shape, generator=generator).to(x)
            x = x + step * ((denoised(x, sigma) - x) / sigma**2 + pull) + noise
    return denoised(x, _QUIETEST)
