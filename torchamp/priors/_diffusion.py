"""A pretrained diffusion model as the prior."""

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.inputs import as_shape
from torchamp._numerics.tensors import TINY
from torchamp.priors._denoiser import Denoiser, Gain
from torchamp.priors._smooth import Smooth
from torchamp.priors._tweedie import Tweedie

_USUAL_RMS = 0.53  # of photographs whose values lie from 0 to 1
# The brightest hundredth of a photograph's values lies near white. The model's own likelihood would
# give the scale less well, and a model that is off by 7% in its noise level lets it collapse.
_BRIGHTEST, _HIGHLIGHT = 0.01, 0.93
_FINEST_DETAIL = 0.02  # the most variance of a texture's finest frequencies; a photograph has 0.002
_MOST_MISMATCH = (
    4.0  # the factor by which the noise in r is taken to differ from its stated variance
)
_WEIGHTS = "diffusion_pytorch_model.safetensors"
_EXPLODING = "ScoreSdeVeScheduler"


class Diffusion(Denoiser):
    """A diffusion model of pictures as the prior. Make one with `from_pretrained`.

    By Tweedie's formula, the model's network at the time step whose noise matches that of r is the
    denoiser that message passing needs. So a recovery takes tens of network calls, two in each
    iteration, where a sampler takes about a thousand.

    x is a picture `(channels, height, width)`, flattened, whose values lie from 0 to `white`. If
    the measurements carry no scale, x is exposed as photographs are, with its highlights near
    white. That is usually within 15% of the true scale, and `x_var` allows for so much.

    Args:
        unet: A `UNet2DModel` of diffusers, which works on pixels and takes no condition.
        scheduler: Its scheduler, or the configuration of that.
        shape: The pictures' `(height, width)` if they are grey, or `(channels, height, width)`. By
            default it is the model's own. Other sizes are denoised in overlapping tiles.
        white: The value of a white pixel, such as 255.
    """

    is_real = True
    scale_free = False
    holds_widths_only = True
    scale_doubt = 0.1

    def __init__(
        self,
        unet: Any,
        scheduler: Any,
        shape: Sequence[int] | None = None,
        *,
        white: float = 1.0,
    ) -> None:
        scheduler = dict(getattr(scheduler, "config", scheduler))
        _check(dict(unet.config) | {"_class_name": type(unet).__name__}, scheduler, "This model")
        sigmas = None
        if not _is_exploding(scheduler):
            kept = _diffusers().DDPMScheduler.from_config(scheduler).alphas_cumprod.double()
            sigmas = (1 / kept[kept > 0] - 1).sqrt().float()
        module = Tweedie(unet, sigmas, scheduler.get("prediction_type", "epsilon")).eval()
        shape = (module.channels, *module.sides) if shape is None else as_shape(shape)
        shape = (1, *shape) if len(shape) == 2 else shape
        if len(shape) != 3 or (
            1 not in (shape[0], module.channels) and shape[0] != module.channels
        ):
            raise ValueError(
                f"shape is {shape}. Give (height, width) for a grey picture, or "
                f"({module.channels}, height, width), with the colours first."
            )
        if not 0 < white < math.inf:
            raise ValueError(f"white is the value of a white pixel, such as 1 or 255, not {white}.")
        super().__init__(module.requires_grad_(False), shape)
        self.white, self.power = float(white), (_USUAL_RMS * white) ** 2
        self.simpler = Smooth(shape)

    def start(self, x: Tensor, power: Tensor) -> Gain:
        if x.is_complex():
            raise ValueError("A and a picture are real, so Q holds only noise. Pass y.real.")
        if math.prod(self.shape or ()) != x.shape[-1]:
            raise ValueError(
                f"Pictures of {self.shape} do not have the {x.shape[-1]} values that A has columns "
                f"for. Give yours, as in Diffusion.from_pretrained(name, shape=(32, 32)) for grey."
            )
        return Gain(super().start(x, power).gain / self.white)

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Gain) -> tuple[Tensor, Tensor]:
        """Denoise at the level that r itself shows, as far as its finest frequencies tell it.

        Told a level that is a little off, the network has a far smaller or larger divergence, and
        message passing then swings from side to side.
        """
        if not r.numel():
            return r, r_var.expand(r.shape)
        stated = r_var.mean(-1, keepdim=True)
        pictures = r.unflatten(-1, cast(Any, self.shape))
        down, across = (torch.fft.fftfreq(n, device=r.device).abs() for n in pictures.shape[-2:])
        # The edges of the picture leak into the frequencies along both axes.
        is_fine = ((down[:, None] + across >= 0.5) & (down[:, None] * across > 0)).to(stated)
        power = abs2(torch.fft.fft2(pictures, norm="ortho")).mean(-3)
        seen = ((power * is_fine).sum((-2, -1)) / (is_fine.sum() + TINY))[..., None]
        level = stated.clamp(seen - _FINEST_DETAIL * self.white**2, seen)
        level = level.clamp(stated / _MOST_MISMATCH, stated * _MOST_MISMATCH)
        x, x_var = super().posterior(r, level, estimates)
        return x, x_var * (r_var / level)

    def scale_step(self, r: Tensor, r_var: Tensor, x: Tensor, x_var: Tensor) -> Tensor:
        highlight = x.topk(math.ceil(_BRIGHTEST * x.shape[-1])).values.mean(-1, keepdim=True)
        return (_HIGHLIGHT * self.white / (highlight + TINY)).log().clamp(-0.5, 0.5)

    @classmethod
    def from_pretrained(
        cls, name: str | os.PathLike[str], shape: Sequence[int] | None = None, *, white: float = 1.0
    ) -> Self:
        """Load a model in the format of diffusers. Only weights in safetensors are read.

        Args:
            name: A folder, or a name on the Hugging Face hub, such as "google/ddpm-cifar10-32".
            shape: The pictures' shape, as the class describes it.
            white: The value of a white pixel.
        """
        diffusers, folder = _diffusers(), _fetched(name, "*.json")
        if parts := {"vae", "vqvae", "text_encoder"} & _config(folder, "model_index.json").keys():
            raise ValueError(
                f"{name} is a latent or conditional model: it has a {min(parts)}. Use one that "
                f"works on pixels with no prompt, such as google/ddpm-cifar10-32."
            )
        own = "unet/" if (folder / "unet/config.json").is_file() else ""
        scheduler = _config(folder, "scheduler/scheduler_config.json", "scheduler_config.json")
        if not (scheduler and (network := _config(folder, f"{own}config.json"))):
            raise ValueError(
                f"{name} lacks a network's config.json or a scheduler_config.json. Give the folder "
                f"that a pipeline's save_pretrained wrote."
            )
        _check(network, scheduler, str(name))
        if not (_fetched(name, own + _WEIGHTS) / own / _WEIGHTS).is_file():
            raise ValueError(
                f"{name} has no {_WEIGHTS}, and a pickle could run code. If you trust it, load it "
                f"with diffusers and save it again with save_pretrained."
            )
        unet = diffusers.UNet2DModel.from_pretrained(
            folder / own, use_safetensors=True, low_cpu_mem_usage=False
        )
        return cls(unet, scheduler, shape, white=white)


def _check(network: dict[str, Any], scheduler: dict[str, Any], name: str) -> None:
    kind, predicts = network.get("_class_name"), scheduler.get("prediction_type", "epsilon")
    if kind != "UNet2DModel" or network.get("num_class_embeds") or network.get("class_embed_type"):
        raise ValueError(
            f"{name} is a {'class-conditional ' * (kind == 'UNet2DModel')}{kind}. Use an "
            f"unconditional UNet2DModel, such as google/ddpm-cifar10-32."
        )
    has_betas = "beta_schedule" in scheduler or scheduler.get("trained_betas")
    is_known = has_betas and predicts in ("epsilon", "v_prediction", "sample")
    if not (is_known or _is_exploding(scheduler)):
        raise ValueError(
            f"{name} has a {scheduler.get('_class_name', 'scheduler')} that predicts "
            f"{predicts!r}. Use a model with a schedule of betas or a {_EXPLODING}, or wrap yours "
            f"in a Denoiser."
        )


def _is_exploding(scheduler: dict[str, Any]) -> bool:
    """A configuration names its class only once it is saved."""
    return scheduler.get("_class_name") == _EXPLODING or "correct_steps" in scheduler


def _config(folder: Path, *names: str) -> dict[str, Any]:
    """The first of these files that is there, or nothing."""
    found = [folder / name for name in names if (folder / name).is_file()]
    return json.loads(found[0].read_text("utf-8")) if found else {}


def _fetched(name: str | os.PathLike[str], pattern: str) -> Path:
    """The model's folder, with the files of this pattern in it."""
    if Path(name).is_dir():
        return Path(name)
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(str(name), allow_patterns=[pattern]))
    except Exception as error:  # the hub's own errors share no base with those of its transport
        raise OSError(
            f"{name} is no folder, and could not be fetched from the hub ({type(error).__name__}). "
            f"Check the name and the connection, or give a folder with the model."
        ) from error


def _diffusers() -> Any:
    try:
        import diffusers
    except ImportError as error:
        raise ImportError(
            "Diffusion needs diffusers: pip install 'torchamp[diffusion]'."
        ) from error
    return diffusers
