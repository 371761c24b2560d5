"""`torchamp recover` on what instruments write, and what it says to someone in a shell."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
import pywt
import scipy.io
import tifffile
import torch
from numpy.testing import assert_allclose
from PIL import Image, ImageSequence

import torchamp
from problems import case
from torchamp.channels import Gaussian, Quantized
from torchamp.cli import _recover_plot, main
from torchamp.operators import Cosine, Wavelet
from torchamp.priors import Clustered, Groups, LowRankMixture

REAL, COMPLEX = (case(m=100, n=24, count=6, field=f, double=True) for f in ("real", "complex"))
SCENE = pywt.data.camera().reshape(16, 32, 16, 32).mean((1, 3))[:12]
PATTERNS = np.random.default_rng(0).integers(0, 2, (120, 12, 16)).astype(float)
CAMERA, LIGHT = PATTERNS.reshape(120, -1), (PATTERNS * SCENE).sum((1, 2))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command's output for these arrays, or its complaint."""
    monkeypatch.chdir(tmp_path)

    def run(options="", A=REAL.A, y=REAL.y, code=0):
        np.save("A.npy", A)
        np.save("y.npy", y)
        defaults = "recover --matrix A.npy --measurements y.npy --output x.npy"
        result, printed = main(f"{defaults} {options}".split()), capsys.readouterr()
        assert result == code, printed.err
        return printed.err if code or "--output" in options else np.load("x.npy")

    return run


def expected(c, **options):
    return torchamp.recover(c.y, c.A, **options).x.numpy()


def test_stacks_of_measurements_keep_their_axes(run):
    x, y = expected(REAL), REAL.y.numpy()
    assert_allclose(run(y=y.reshape(2, 3, 100)), x.reshape(2, 3, 24), atol=1e-6)
    assert_allclose(run(y=y.T.reshape(100, 2, 3)), x.T.reshape(24, 2, 3), atol=1e-6)
    assert_allclose(run(y=y.reshape(6, 4, 25)), x, atol=1e-6)
    Image.fromarray(y[0].reshape(4, 25) > 0).save("sensor.png")
    assert_allclose(run("--measurements sensor.png"), x[0], atol=1e-6)


def test_i_and_q(run):
    x, pairs = expected(COMPLEX), torch.view_as_real(COMPLEX.y).numpy()
    for options, y, wanted in [
        ("", pairs[0], x[0]),
        ("", pairs[0].T, x[0]),
        ("", pairs[0].ravel(), x[0]),
        ("--iq columns", pairs, x),
        ("--iq columns", pairs.swapaxes(0, 1).reshape(100, 12), x.T),
        ("--iq interleaved", pairs.reshape(6, 200), x),
    ]:
        assert_allclose(run(options, COMPLEX.A, y), wanted, atol=1e-6)
    np.packbits(pairs > 0).tofile("iq.bin")
    assert_allclose(run("--measurements iq.bin --packed msb", COMPLEX.A), x, atol=1e-6)


@pytest.mark.parametrize(("first", "order"), [("msb", "big"), ("lsb", "little")])
def test_packed_bits(run, first, order):
    x, bits = expected(REAL), REAL.y.numpy() > 0
    padded = np.packbits(bits, -1, order)
    assert_allclose(run(f"--packed {first}", y=padded.T), x.T, atol=1e-6)
    for stream in padded, np.packbits(bits, bitorder=order):
        stream.tofile("y.bin")
        assert_allclose(run(f"--measurements y.bin --packed {first}"), x, atol=1e-6)
    assert "--packed" in run(y=padded, code=1)
    np.packbits(bits[:2, :15]).tofile("y.bin")
    assert "whole byte" in run("--measurements y.bin --packed msb", REAL.A[:15], code=1)


@pytest.mark.parametrize(("kind", "bits"), [("int8", 8), ("int16", 12)])
def test_a_raw_capture(run, kind, bits):
    adc = Quantized.uniform(bits, 4 / 2**bits, codes="signed")
    y = adc.measure(COMPLEX.x @ COMPLEX.A.T)
    torch.view_as_real(y).numpy().astype(kind).tofile("y.dat")
    options = f"--measurements y.dat --raw {kind} --bits {bits} --step {4 / 2**bits} --codes signed"
    assert_allclose(
        run(options, COMPLEX.A), expected(COMPLEX._replace(y=y), channel=adc), atol=1e-6
    )
    assert "no multiple" in run(options, COMPLEX.A[:99], code=1)


@pytest.mark.parametrize("name", ["haar", "cosine"])
@pytest.mark.slow
def test_a_camera_in_a_basis_however_its_patterns_are_saved(run, name, tmp_path):
    basis = (Cosine((12, 16)).H if name == "cosine" else Wavelet((12, 16), name)).to(torch.float64)
    picture = basis(torchamp.recover(LIGHT, CAMERA @ basis, channel=Gaussian()).x).view(12, 16)
    assert np.linalg.norm(picture.numpy() - SCENE) < 0.2 * np.linalg.norm(SCENE)
    for options, A in [
        ("", PATTERNS),
        ("", np.moveaxis(PATTERNS, 0, -1)),
        ("--shape 12 16", CAMERA),
        ("--shape 12 16 --column-major", PATTERNS.swapaxes(1, 2).reshape(120, -1)),
    ]:
        assert_allclose(
            run(f"--unquantized --basis {name} {options}", A, LIGHT), picture, atol=0.01
        )


def test_pictures_in_and_out(run, tmp_path):
    (tmp_path / "shown").mkdir()
    for number, pattern in enumerate(PATTERNS):
        Image.fromarray(pattern > 0).save(f"shown/{number}.png")
    options = "--matrix shown --unquantized --checkpoint photographs"
    x = run(options, y=np.stack([LIGHT, LIGHT / 2]))
    run(f"{options} --output x.tif --plot plot.png", y=np.stack([LIGHT, LIGHT / 2]))
    assert_allclose([np.array(page) for page in ImageSequence.Iterator(Image.open("x.tif"))], x)
    run(f"{options} --output x.png", y=LIGHT)
    assert np.corrcoef(np.ravel(Image.open("x.png")), SCENE.ravel())[0, 1] > 0.9
    assert ".tif" in run(f"{options} --output x.png", y=np.stack([LIGHT, LIGHT]), code=1)
    assert "overwrite" in run(f"{options} --output shown/x.png", y=LIGHT, code=1)
    assert "--shape" in run("--output x.png", y=REAL.y[0], code=1)


def test_a_folder_does_not_give_a_note_for_each_picture(run, tmp_path):
    (tmp_path / "shown").mkdir()
    for number, pattern in enumerate(PATTERNS[:20]):
        tifffile.imwrite(f"shown/{number}.tif", pattern > 0)
    options = "--matrix shown --unquantized --checkpoint photographs --output x.npy"
    printed = run(options, y=LIGHT[:20])
    assert printed.count("as tifffile stored them") == 11
    assert printed.count("no more notes") == 1


def test_a_stack_that_fits_both_ways_needs_its_axis(run):
    A, y = REAL.A.numpy()[:96].reshape(96, 4, 6)[:6], REAL.y[0, :6]
    assert "--pattern-axis" in run(A=A, y=y, code=1)
    assert run("--pattern-axis last --max-iterations 1", A, y).shape == (6, 4)


@pytest.mark.parametrize("shape", [(4, 6), (3, 2, 4)])
def test_labels_and_examples_are_read_in_the_order_of_the_matrix(run, shape):
    def as_matlab(rows):  # whose colours come last
        pictures = np.asarray(rows).reshape(-1, *shape)
        return np.moveaxis(pictures, 1, -1) if len(shape) == 3 else pictures

    def flat(rows):
        return np.stack([picture.ravel("F") for picture in as_matlab(rows)])

    labels, examples = np.arange(24) // 2, case(n=24, count=200, seed=1, double=True).x
    options = f"--column-major --shape {' '.join(map(str, shape))}"
    for option, values, prior in [
        ("--groups", labels, Groups(labels)),
        ("--examples", examples, LowRankMixture.fit(examples)),
    ]:
        for saved in flat(values), np.moveaxis(as_matlab(values), 0, -1):
            np.save("known.npy", saved)
            got = run(f"{options} {option} known.npy", flat(REAL.A))
            assert_allclose(got.reshape(6, -1), expected(REAL, prior=prior), atol=1e-6)
    np.save("known.npy", examples.view(-1, 12, 2))
    assert "two or more signals" in run(f"{options} --examples known.npy", code=1)


def test_a_half_precision_matrix_takes_a_basis(run):
    assert np.isfinite(run("--basis haar", REAL.A.half())).all()


def test_the_priors(run):
    labels, examples = np.arange(24) // 2, case(n=24, count=200, seed=1, double=True).x
    scipy.io.savemat("known.mat", {"labels": labels, "examples": examples.T.numpy()})
    for options, prior in [
        ("--prior clustered", Clustered((24,))),
        ("--groups known.mat:labels", Groups(labels)),
        ("--examples known.mat:examples", LowRankMixture.fit(examples)),
    ]:
        assert_allclose(run(options), expected(REAL, prior=prior), atol=1e-6)
    assert_allclose(run("--snapshots"), expected(REAL, snapshots=True), atol=1e-6)
    trained = torchamp.load("photographs", shape=(12, 16)).prior
    picture = torchamp.recover(LIGHT, CAMERA, prior=trained, channel=Gaussian()).x
    assert_allclose(
        run("--prior photographs --unquantized", PATTERNS, LIGHT).ravel(), picture, atol=0.1
    )


def test_a_complex_signal_is_drawn_in_full(tmp_path, monkeypatch):
    figures, x = [], COMPLEX.x[:1].numpy()
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda self, *_, **__: figures.append(self)
    )
    for signals in x, x.reshape(1, 4, 6):
        results = {"x": signals, "x_var": abs(signals), "status": np.zeros(1, int)}
        _recover_plot.plot(tmp_path / "x.png", results)
    real, imaginary = (axes.lines[0].get_ydata() for axes in figures[0].axes)
    size, phase = (axes.images[0].get_array() for axes in figures[1].axes[:2])
    assert_allclose(
        [real + 1j * imaginary, (size * np.exp(1j * phase)).ravel()], [x[0], x[0]], atol=1e-12
    )


@pytest.mark.parametrize(
    ("options", "arrays", "advice"),
    [
        ("", {"y": 2 * REAL.y}, "--unquantized"),
        ("", {"y": REAL.y * (torch.arange(100) > 0)}, "--mask"),
        ("", {"y": REAL.y + 0j}, "real numbers"),
        ("", {"A": COMPLEX.A}, "--iq"),
        ("--real", {"y": COMPLEX.y}, "Leave out --real"),
        ("--edges -1 0 1", {}, "--codes"),
        ("--edges -1 0 1 --codes 1 2 3 4", {}, "Give --codes"),
        ("--bits 30 --step 1", {}, "--bits must .* --unquantized"),
        ("--max-iterations 0", {}, "--max-iterations must"),
        ("--fault-rate 0.9", {}, "--fault-rate is"),
        ("--thresholds 1 --offset 0", {}, "--offset instead"),
        ("--examples A.npy", {"y": COMPLEX.y}, "add --real"),
        ("--checkpoint digits --shape 2 3 4", {}, "--shape"),
        ("--prior clusters", {}, "clustered"),
        ("--basis bior", {}, "haar"),
        ("--measurements capture.bin", {}, "--raw"),
    ],
)
def test_advice_is_for_a_shell(run, options, arrays, advice, tmp_path):
    (tmp_path / "capture.bin").write_bytes(b"1")
    complaint = run(options, **arrays, code=1)
    assert re.search(advice, complaint)
    assert not re.search(r"\w=|\w\(|torchamp\.|[Pp]ass |Solution|\w_\w", complaint)


@pytest.mark.filterwarnings("default")
def test_a_warning_comes_without_a_path_or_source(run, monkeypatch):
    monkeypatch.setattr("torchamp._calibration.warnings.is_uninformed", lambda s: s.status == 0)
    monkeypatch.setattr("torchamp._calibration.warnings._VAGUE", 1e30)
    printed = run("--output x.npz")
    assert re.fullmatch(r"warning: The measurements say next to nothing [^\n]*\n", printed)
    assert "Solution" not in printed


def test_a_mistyped_option_gets_a_suggestion(run):
    assert "did you mean --unquantized?" in run("--unquantised", code=2)


def test_the_help_of_fit_is_short_and_lists_the_configs(capsys):
    assert main(["fit", "--help"]) == 0
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) < 30
    assert re.search("photographs +Ten GVAMP layers", printed)


@pytest.mark.slow
def test_help_in_a_legacy_code_page():
    option = ["--model.network.prior.help", "torchamp.priors.BernoulliGaussianMixture"]
    printed = subprocess.check_output(
        [sys.executable, "-m", "torchamp", "fit", "--config", "gaussian", *option],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert b"kappa" in printed


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_a_range_that_starts_at_zero(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    A, x = CAMERA[:, :24], REAL.x[0].abs().numpy()
    codes = A @ x // 0.05
    np.savez("lab.npz", A=A, codes=codes)
    files = "--matrix lab.npz:A --measurements lab.npz:codes"
    command = f"recover {files} --output x.npz --bits 8 --step 0.05"
    main(command.split())
    remedy = re.search(r"If they start at 0, add (.*)\.\n", capsys.readouterr().err)[1]
    assert main(f"{command} {remedy}".split()) == 0
    found, x_var = (np.load("x.npz")[name] for name in ("x", "x_var"))
    assert np.linalg.norm(found - x) < 0.01 * np.linalg.norm(x)
    predicted = float(re.search(r"Predicted SNR, dB +(\S+)", capsys.readouterr().out)[1])
    assert predicted == pytest.approx(10 * np.log10(found @ found / x_var.sum()), abs=0.06)
