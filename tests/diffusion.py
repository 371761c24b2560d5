"""Tiny models in the format of diffusers."""

from types import SimpleNamespace

import pytest
import torch

from torchamp.priors import Diffusion

MEAN, STD = 0.5, 0.1  # of the independent pixels whose exact denoiser `gaussian` is


def tiny(channels=3, **config):
    diffusers = pytest.importorskip("diffusers")
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"]}
    sizes = {"block_out_channels": [8], "layers_per_block": 1, "norm_num_groups": 2}
    return diffusers.UNet2DModel(
        8, channels, channels, add_attention=False, **blocks | sizes | config
    )


def saved(folder, unet=None, **options):
    unet, diffusers = unet or tiny(), pytest.importorskip("diffusers")
    diffusers.DDPMPipeline(unet, diffusers.DDPMScheduler()).save_pretrained(folder, **options)
    return folder


def gaussian(shape=None, channels=3, white=1.0, **config):
    """The prior whose network is what perfect training on those pixels would give."""
    unet, diffusers = tiny(channels), pytest.importorskip("diffusers")
    scheduler = diffusers.DDPMScheduler(**config)

    def forward(noisy, step):
        kept, low = scheduler.alphas_cumprod, step.floor().long().clamp(max=998)
        kept = kept[low].lerp(kept[low + 1], step - low)[:, None, None, None]
        a, b, mean, var = kept.sqrt(), (1 - kept).sqrt(), 2 * MEAN - 1, (2 * STD) ** 2
        clean = mean + a * var / (a**2 * var + b**2) * (noisy - a * mean)
        noise = (noisy - a * clean) / b
        outputs = {"sample": clean, "epsilon": noise, "v_prediction": a * noise - b * clean}
        return SimpleNamespace(sample=outputs[scheduler.config.prediction_type])

    unet.forward = forward
    return Diffusion(unet, dict(scheduler.config), shape, white=white)
