"""A diffusion model as the prior, with networks whose exact denoiser is known."""

import json
from types import SimpleNamespace

import pytest
import pywt
import torch
from torch.nn.functional import avg_pool2d
from torch.testing import assert_close

from diffusion import MEAN, STD, gaussian, saved, tiny
from torchamp import posterior, recover
from torchamp._simulation import draw_matrix, seeded
from torchamp.channels import Gaussian
from torchamp.operators import Convolution
from torchamp.priors import Diffusion, Smooth

pytestmark = pytest.mark.slow  # diffusers takes seconds to import
SIGMA = torch.tensor([0.03, 0.2])


def normal(*shape):
    return torch.randn(shape, generator=seeded("diffusion", *shape))


def shrunk(r, var=STD**2):
    return MEAN + (r - MEAN) * (var / (var + SIGMA**2))[:, None, None, None]


@pytest.mark.parametrize("predicts", ["epsilon", "v_prediction", "sample"])
@pytest.mark.parametrize("schedule", ["linear", "scaled_linear", "squaredcos_cap_v2"])
def test_every_prediction_and_schedule_gives_the_posterior_mean(predicts, schedule):
    prior, r = (
        gaussian(prediction_type=predicts, beta_schedule=schedule),
        MEAN + 0.1 * normal(2, 3, 8, 8),
    )
    assert_close(prior.denoise(r, SIGMA), shrunk(r), atol=2e-3, rtol=0)


def test_a_variance_exploding_model_gives_it_too():
    unet, r = tiny(), MEAN + 0.1 * normal(2, 3, 8, 8)
    unet.forward = lambda r, s: SimpleNamespace(
        sample=(MEAN - r) / (STD**2 + s**2)[:, None, None, None]
    )
    prior = Diffusion(unet, pytest.importorskip("diffusers").ScoreSdeVeScheduler())
    assert_close(prior.denoise(r, SIGMA), shrunk(r))


@pytest.mark.parametrize(
    ("shape", "channels"), [((3, 19, 5), 3), ((3, 8, 30), 1), ((1, 11, 11), 1), ((1, 9, 8), 3)]
)
def test_other_sizes_and_colours(shape, channels):
    """A grey picture is the mean of the model's colours, so it has a third of their variance."""
    r, var = MEAN + 0.1 * normal(2, *shape), STD**2 / max(channels // shape[0], 1)
    found = gaussian(shape, channels).denoise(r, SIGMA)
    assert_close(found, shrunk(r, var), atol=2e-3, rtol=0)


@pytest.mark.parametrize("white", [1, 255])
def test_recovery_and_its_draws_are_those_of_the_gaussian_posterior(white):
    A, x = draw_matrix(seeded(0), 400, 192), white * (MEAN + STD * normal(2, 192))
    y = x @ A.T + 0.05 * white * normal(2, 400)
    covariance = (A.T @ A / 0.05**2 + torch.eye(192) / STD**2).inverse()
    mean = (y @ A / 0.05**2 + white * MEAN / STD**2) @ covariance
    found = posterior(y, A, prior=gaussian(white=white), channel=Gaussian())
    assert (found.solution.x - mean).std() < 0.25 * (mean - x).std()
    assert_close(
        found.solution.channel.noise_var.sqrt() / white, torch.full([2], 0.05), rtol=0.15, atol=0
    )
    assert 0.6 < found.variance().mean() / (white**2 * covariance.diagonal().mean()) < 1.4


def test_signs_are_given_the_scale_at_which_the_highlights_are_near_white():
    A, x = draw_matrix(seeded(0), 1500, 192), 255 * (MEAN + STD * normal(192))
    doubts = posterior((A @ x).sign(), A, prior=gaussian(white=255))
    found, means = doubts.solution, doubts.sample(32, generator=seeded(0)).mean(-1)
    assert 0.05 < means.log().std() < 0.2
    assert 0.92 < means.mean() / found.x.mean() < 1.08
    assert found.x.topk(2).values.mean() == pytest.approx(0.93 * 255, rel=0.03)
    assert torch.cosine_similarity(found.x - found.x.mean(), x - x.mean(), dim=0) > 0.7


def test_through_a_blur_it_claims_little_more_than_a_smooth_prior():
    A, x = Convolution(torch.ones(3, 3) / 9, (8, 8)), MEAN + STD * normal(3, 64)
    y = A(x) + 0.01 * normal(1, 3, 64)[0]
    ours, smooth = (
        recover(y, A, prior=prior, channel=Gaussian())
        for prior in (gaussian((8, 8), 1), Smooth((8, 8)))
    )
    assert (ours.x - x).square().sum() < 1.1 * (smooth.x - x).square().sum()
    assert (ours.x_var >= 0.49 * smooth.x_var).all()
    assert 0.3 < (ours.x - x).square().sum() / ours.x_var.sum() < 3


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_folder_gives_the_model_that_was_saved(tmp_path, is_flat):
    unet, r = tiny(), normal(2, 3, 8, 8)
    saved(tmp_path, unet)
    config = json.loads((tmp_path / "scheduler/scheduler_config.json").read_text())
    for file in list(tmp_path.glob("*/*")) * is_flat:
        file.rename(tmp_path / file.name)
    found = Diffusion.from_pretrained(tmp_path)
    assert found.shape == (3, 8, 8)
    assert_close(found.denoise(r, SIGMA), Diffusion(unet, config).denoise(r, SIGMA))


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("model_index.json", {"vqvae": ["diffusers", "VQModel"]}, "latent or conditional"),
        ("unet/config.json", {"num_class_embeds": 10}, "class-conditional"),
        ("unet/config.json", {"_class_name": "UNet2DConditionModel"}, "a UNet2DConditionModel"),
        ("scheduler/scheduler_config.json", {"prediction_type": "flow"}, "predicts 'flow'"),
    ],
)
def test_other_models_are_refused_by_name(tmp_path, file, change, message):
    path = saved(tmp_path) / file
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        Diffusion.from_pretrained(tmp_path)


def test_pickled_weights_are_not_read(tmp_path):
    with pytest.raises(ValueError, match="a pickle could run code"):
        Diffusion.from_pretrained(saved(tmp_path, safe_serialization=False))


def test_the_real_model_beats_a_smooth_prior_and_knows_its_error():
    pytest.importorskip("diffusers")
    try:
        prior = Diffusion.from_pretrained("google/ddpm-cifar10-32", (32, 32))
    except OSError as error:
        pytest.skip(str(error))
    x = avg_pool2d(torch.tensor(pywt.data.camera(), dtype=torch.float32)[None], 16).flatten() / 255
    A = draw_matrix(seeded(0), 300, 1024)
    ours, smooth = (
        recover(A @ x, A, prior=each, channel=Gaussian()) for each in (prior, Smooth((32, 32)))
    )
    assert (ours.x - x).square().sum() < (smooth.x - x).square().sum() / 2
    assert 0.3 < (ours.x - x).square().sum() / ours.x_var.sum() < 3


def test_a_model_with_whole_time_steps_and_odd_batches():
    unet = tiny(time_embedding_type="learned", num_train_timesteps=1000)
    prior, A = Diffusion(unet, pytest.importorskip("diffusers").DDPMScheduler()), normal(50, 192)
    assert prior.denoise(normal(2, 3, 8, 8), SIGMA).isfinite().all()
    assert recover(normal(2, 50)[:0], A, prior=prior, channel=Gaussian()).x.shape == (0, 192)
    with pytest.raises(ValueError, match=r"Pass y\.real"):
        recover(1j * normal(50), A, prior=prior, channel=Gaussian())
