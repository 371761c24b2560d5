import csv

import numpy as np
import pytest
import pywt
import torch
from PIL import Image

import torchamp
from diffusion import MEAN, STD, gaussian
from torchamp._simulation import draw_matrix, seeded
from torchamp.benchmarks._harness import Options
from torchamp.benchmarks.learned import _pictures, _run
from torchamp.benchmarks.learned._diffusion import diffpir
from torchamp.benchmarks.learned._problems import UNSHIFTED, Experiment
from torchamp.channels import Gaussian
from torchamp.cli import main
from torchamp.operators import Matrix
from torchamp.priors import Diffusion


@pytest.mark.slow
def test_the_command_measures_every_method_and_resumes(tmp_path, monkeypatch):
    torchamp.save(torchamp.UnrolledAMP(4), mine := tmp_path / "mine.safetensors")
    options = "benchmark learned --quick --families ill-conditioned --size 64"
    command = [*options.split(), "--output", str(tmp_path), "--checkpoints", str(mine)]
    assert main(command) == 0
    table = (tmp_path / "learned.csv").read_text()
    rows = [row for row in csv.DictReader(table.splitlines()) if row["shift"] == UNSHIFTED]
    snr = {(row["method"], int(row["layers"])): float(row["snr_db"]) for row in rows}
    assert len(snr) == 10 * len(_run.METHODS) + 4
    assert snr["gvamp", 10] > snr["learned", 10] > snr["tuned", 10] > snr["default", 10]
    assert snr["mine (checkpoint)", 4] == snr["default", 4]
    assert "| 30% non-zero |" in (tmp_path / "learned.md").read_text(encoding="utf-8")
    assert (tmp_path / "learned.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.setattr(_run, "scored", None)
    assert main(command) == 0
    assert (tmp_path / "learned.csv").read_text() == table
    assert main([*command, "--ratio", "2"]) == 1


@pytest.mark.slow
def test_real_signals_show_the_gain_and_the_loss_of_examples(tmp_path):
    pytest.importorskip("mlxtend")
    assert main(f"benchmark learned --quick --families digits --output {tmp_path}".split()) == 0
    rows = list(csv.DictReader((tmp_path / "priors.csv").read_text(encoding="utf-8").splitlines()))
    snr, psnr = (
        {(row["shift"], row["method"]): float(row[name]) for row in rows}
        for name in ("snr_db", "psnr_db")
    )
    assert snr[UNSHIFTED, "Trained"] > snr[UNSHIFTED, "Fitted"] > snr[UNSHIFTED, "Built-in"]
    assert snr["Points of light", "Trained"] < snr["Points of light", "Built-in"]
    # A digit's pixels have a mean square of 0.05 to 0.2, with white as 1.
    assert all(7 < psnr[UNSHIFTED, m] - snr[UNSHIFTED, m] < 13 for m in ("Trained", "Built-in"))


def pictures_benchmark(folder, *options):
    words = ["benchmark", "learned", "--quick", "--pictures", folder, "--output", folder / "out"]
    return main([*map(str, words), *options])


def picture_rows(folder):
    return list(csv.DictReader((folder / "out" / "pictures.csv").read_text().splitlines()))


@pytest.mark.slow
def test_a_picture_with_odd_sides_is_recovered_by_every_method(tmp_path):
    Image.fromarray(pywt.data.camera()[::8, ::8][5:32, 12:42]).save(tmp_path / "man.png")
    assert pictures_benchmark(tmp_path) == 0
    rows = [row for row in picture_rows(tmp_path) if "Signs" in row["measurements"]]
    psnr = {row["method"]: float(row["psnr_db"]) for row in rows}
    assert psnr["Trained"] > psnr["Built-in"] > 12


def test_the_psnr_is_that_of_the_luminance_as_scikit_image_computes_it(tmp_path, monkeypatch):
    metrics = pytest.importorskip("skimage.metrics")
    colours = Image.fromarray(np.random.default_rng(0).integers(256, size=(20, 24, 3), dtype="u1"))
    colours.save(tmp_path / "=noise.png")
    grey = np.asarray(colours.convert("L")) / 255
    monkeypatch.setattr(_pictures, "solver", lambda *_: lambda *_: torch.full((1, grey.size), 2.0))
    assert pictures_benchmark(tmp_path, "--checkpoints", "digits") == 0
    rows = picture_rows(tmp_path)
    assert {row["picture"] for row in rows} == {"'=noise.png"}
    assert len(rows) == 2 * 5
    for row in rows:  # analogue values are clipped to white, and signs are given the true norm
        level = np.mean(grey**2) ** 0.5 if "Signs" in row["measurements"] else 1
        expected = metrics.peak_signal_noise_ratio(grey, np.full_like(grey, level), data_range=1)
        assert float(row["psnr_db"]) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    ("side", "shade", "options", "message"),
    [
        (0, 0, [], "holds no pictures"),
        (8, 9, [], "Resize it"),
        (16, 0, [], "not all black"),
        (16, 9, ["--size", "4"], "--size does not apply"),
        (16, 9, ["--checkpoints", "gaussian"], "shape"),
    ],
)
def test_unsuitable_pictures_are_explained(tmp_path, capsys, side, shade, options, message):
    if side:
        Image.new("L", (side, side), shade).save(tmp_path / "a.png")
    assert pictures_benchmark(tmp_path, *options) == 1
    assert message in capsys.readouterr().err


def test_each_shift_changes_one_thing():
    base, *shifted = Experiment().shifts("correlated", quick=False).values()
    changed = [{name for name in base if s[name] != base[name]} - {"level"} for s in shifted]
    assert all(len(names) == 1 for names in changed)
    assert set.union(*changed) == base.keys() - {"level"}


def test_tuning_sees_none_of_the_scored_problems(tmp_path):
    setting = Experiment(size=16).setting("gaussian")
    signs, options = torchamp.channels.OneBit(), Options(tmp_path)
    problems = [_run._draw(setting, s, 2, signs, options) for s in ("train", "test")]
    assert len({float(A[0, 0]) for split in problems for _, A, _ in split}) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--families sparse", "--families takes gaussian"),
        ("--matrices 1", "2 or more"),
        ("--matrix ill-conditioned", "level of 1 or more"),
    ],
)
def test_bad_settings_are_explained(tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    assert main(["benchmark", "learned", *options.split()]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_sampler_comes_near_the_mean_of_a_gaussian_posterior():
    A, x = draw_matrix(seeded(0), 100, 192), MEAN + STD * torch.randn(2, 192, generator=seeded(1))
    found = diffpir(x @ A.T, Matrix(A), gaussian(), Gaussian(), 100)
    mean = MEAN + (x - MEAN) @ (A.pinverse() @ A)
    assert ((found - x) @ A.T).std() < 0.2 * ((MEAN - x) @ A.T).std()
    assert (found - x).std() < 1.5 * (mean - x).std()


@pytest.mark.slow
def test_a_diffusion_model_is_measured_with_its_calls(tmp_path, monkeypatch):
    Image.fromarray(pywt.data.camera()[::32, ::32]).save(tmp_path / "man.png")
    monkeypatch.setattr(Diffusion, "from_pretrained", lambda _, shape: gaussian(shape))
    assert pictures_benchmark(tmp_path, "--diffusion", "model") == 0
    rows = list(csv.DictReader((tmp_path / "out" / "diffusion.csv").read_text().splitlines()))
    calls = {row["method"]: int(row["calls"]) for row in rows}
    assert len(rows) == 2 * len(calls) == 8
    assert (calls["Smooth"], calls["DiffPIR"]) == (0, 4)
    assert main(["benchmark", "learned", "--diffusion", "model"]) == 1
