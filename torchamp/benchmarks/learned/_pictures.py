"""The PSNR of each prior on a folder of the user's pictures, such as a published test set."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torchamp import load
from torchamp._files import naming
from torchamp._files.pictures import SUFFIXES, is_picture, read_pictures
from torchamp._methods import run_method
from torchamp.benchmarks._harness import Options, Row, Run, Task
from torchamp.benchmarks._networks import digest
from torchamp.benchmarks._report import Report, summarise
from torchamp.benchmarks.learned._imaging import Setting, measure, solver

_SETTINGS = {
    "Analogue, M/N = 0.1": Setting(0.1, bits=0, noise_db=torch.inf),
    "Analogue, M/N = 0.25": Setting(0.25, bits=0, noise_db=torch.inf),
    "Analogue, M/N = 0.5": Setting(0.5, bits=0, noise_db=torch.inf),
    "Signs, M/N = 1": Setting(1, noise_db=torch.inf),
    "Signs, M/N = 4": Setting(4, noise_db=torch.inf),
}
_METHODS = "Built-in", "Structured", "Trained", "Trained, 10 layers"
_LUMA = 0.299, 0.587, 0.114  # of ITU-R BT.601
_SIDES = 16, 2048  # the least is for four levels of wavelets, and the most bounds time and memory
_QUICK_SIDE = 32


def run_pictures(options: Options, folder: Path, checkpoints: Sequence[str] = ()) -> list[Path]:
    """Measure every method on each picture in `folder`, then report those pictures."""
    pictures = read_folder(folder, options.quick, grey=True)
    settings = dict(list(_SETTINGS.items())[1::2]) if options.quick else _SETTINGS
    shape = 1, _SIDES[0], _SIDES[0]  # with which a network that has no denoiser is refused
    networks = {name: load(name, shape=shape) for name in ("photographs", *checkpoints)}
    digests = {f"network {name}": digest(network) for name, network in networks.items()}
    run = Run("pictures", options, digests | digests_of(pictures))
    methods = {method: (method, "photographs") for method in _METHODS}
    methods |= {f"{name} (checkpoint)": ("Trained, 10 layers", name) for name in checkpoints}

    def score(picture: Tensor, setting: Setting, method: str, network: str) -> Iterator[Row]:
        x = picture.flatten()[None].to(options.device)
        y, A, channel = measure(x, setting, options.seed)
        trial = run_method(solver(method, network, tuple(picture.shape), A, channel), y, A, {})
        estimate, seconds = trial.x, trial.seconds
        if not channel.carries_scale:
            estimate = x.norm() * torch.nn.functional.normalize(estimate, dim=-1)
        yield {"psnr_db": psnr_db(estimate, x), "seconds": round(seconds, 3)}

    run.complete(
        Task(
            {"picture": name, "measurements": label, "method": method},
            partial(score, picture, setting, *methods[method]),
        )
        for name, picture in pictures.items()
        for label, setting in settings.items()
        for method in methods
    )
    rows = [row for row in run.rows() if row["picture"] in pictures and row["method"] in methods]
    panel = summarise(rows, "measurements", rival="Built-in", score="psnr_db")[()]
    report = Report(
        run,
        "# Your pictures",
        f"The luminance of each of {len(pictures)} whole pictures is measured through a "
        "`RandomTransform`, without noise. An estimate from signs is given the norm of the "
        "picture. Every estimate is clipped to the range from black to white, which is the peak. "
        "± is a 95% confidence interval, and the gain is over built-in, paired by picture.",
    )
    report.table("Mean PSNR in dB", "Measurements", panel, "Trained")
    report.dots(report.grid(1, 1)[0, 0], panel, xlabel="PSNR (dB)")
    return report.write(rows)


def psnr_db(estimate: Tensor, x: Tensor) -> float:
    """The estimate is clipped to the range from black to white, which is the peak."""
    error = (estimate.clamp(0, 1) - x).square().mean().clamp(min=1e-10)
    return round(-10 * float(error.log10()), 2)


def digests_of(pictures: dict[str, Tensor]) -> dict[str, str]:
    return {
        f"picture {name}": hashlib.sha256(picture.numpy().tobytes()).hexdigest()[:16]
        for name, picture in pictures.items()
    }


def read_folder(folder: Path, quick: bool, grey: bool) -> dict[str, Tensor]:
    """Each picture (colours, height, width) or its luminance, from 0 to 1, by its file's name."""
    if not (paths := sorted(filter(is_picture, folder.iterdir()))):
        raise ValueError(f"{folder} holds no pictures. Give a folder of {', '.join(SUFFIXES)}.")
    paths = paths[:2] if quick else paths
    with naming(folder):
        colours = [torch.from_numpy(picture) for picture in read_pictures(paths)]
    pictures = {}
    for path, planes in zip(paths, colours, strict=True):
        if grey and len(planes) > 1:
            planes = (planes.movedim(0, -1) @ torch.tensor(_LUMA))[None]
        if not all(_SIDES[0] <= side <= _SIDES[1] for side in planes.shape[1:]):
            raise ValueError(
                f"{path} has the sides {tuple(planes.shape[1:])}. Resize it so that each is from "
                f"{_SIDES[0]} to {_SIDES[1]} pixels."
            )
        top, left = (max(side - _QUICK_SIDE, 0) // 2 for side in planes.shape[1:])
        planes = planes[:, top : top + _QUICK_SIDE, left : left + _QUICK_SIDE] if quick else planes
        if not (planes.any() and planes.min() >= 0 and planes.max() <= 1 + 1e-6):
            raise ValueError(
                f"{path} has values from {planes.min():g} to {planes.max():g}, but PSNR needs a "
                f"picture between 0 and 1 that is not all black. Rescale it or remove it."
            )
        pictures[path.name] = planes.contiguous()
    return pictures
