"""`torchamp recover` gives what the library gives, and explains mistakes."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import torchamp
from torchamp._files import base, reading
from torchamp._simulation import add_noise, draw_matrix, draw_signals, quantize, seeded, snr_db
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.cli import _recover, main

M, N = 120, 30
generator = seeded("cli")
A = draw_matrix(generator, M, N).double()
X = draw_signals(generator, 3, N, 0.15).double()
U = add_noise(generator, X @ A.T, 1e-4)
Y = quantize(U)


@pytest.fixture
def recover(tmp_path, monkeypatch, capsys):
    """Run the command in a folder with A.npy and y.npy. Later options override earlier ones."""
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("y.npy", Y)

    def recover(options="", code=0):
        defaults = "recover --matrix A.npy --measurements y.npy --output x.npy"
        result, printed = main(f"{defaults} {options}".split()), capsys.readouterr()
        assert result == code, printed.err
        return printed

    return recover


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-6)


def test_npz_holds_the_solution_and_the_summary_describes_it(recover):
    printed = recover("--output x.npz").out
    solution, output = torchamp.recover(Y, A), dict(np.load("x.npz"))
    assert snr_db(torch.tensor(output["x"]), X).min() > 15
    for name in ("x", "x_var", "status", "iterations"):
        assert_close(output.pop(name), getattr(solution, name))
    assert_close(output.pop("nonzero_fraction"), solution.prior.nonzero_fraction)
    for name in ("noise_var", "fault_rate", "offset"):
        assert_close(output.pop(name), getattr(solution.channel, name))
    assert not output
    assert "3 converged, 0 max iterations, 0 diverged" in printed
    assert f"median {solution.prior.nonzero_fraction.median():.4g}" in printed
    assert f"median {solution.channel.noise_var.median():.4g}" in printed


def test_matlab_columns_come_back_as_columns(recover):
    scipy.io.savemat("data.mat", {"A": scipy.sparse.csc_array(A.numpy()), "y": (Y.T > 0).numpy()})
    assert "data.mat:NAME" in recover("--matrix data.mat", code=1).err
    recover("--matrix data.mat:A --measurements data.mat:y --output x.mat")
    assert_close(scipy.io.loadmat("x.mat")["x"], torchamp.recover(Y, A).x.T)


def test_a_sparse_matrix_too_large_to_densify(recover, monkeypatch):
    monkeypatch.setattr(reading, "_MAX_DENSIFIED_ENTRIES", 0)
    scipy.sparse.save_npz("A.npz", scipy.sparse.csr_array(A.numpy()))
    recover("--matrix A.npz")
    assert_close(np.load("x.npy"), torchamp.recover(Y, A.to_sparse()).x)


def test_a_sparse_matrix_too_large_to_solve_is_refused(recover, monkeypatch):
    monkeypatch.setattr(base, "memory_limit", lambda: 1 << 27)
    scipy.sparse.save_npz("A.npz", scipy.sparse.eye_array(M, 10**6, format="coo"))
    assert "A.npz, which is 120 x 1000000, would take" in recover("--matrix A.npz", 1).err


def test_a_vector_comes_back_as_a_vector(recover):
    np.save("y.npy", Y[0].numpy().astype(">i2"))
    recover()
    assert np.load("x.npy").shape == (N,)
    assert_close(np.load("x.npy"), torchamp.recover(Y[0], A).x)


def test_spreadsheet_files(recover, tmp_path):
    rows = (";".join(map(str, [i, *row])) for i, row in enumerate(A.tolist()))
    (tmp_path / "A.CSV").write_text("\n".join(rows).replace(".", ","), "utf-16")
    np.savetxt("y.txt", Y[0], header="signs", comments="")
    notes = recover("--matrix A.CSV --measurements y.txt --output x.csv").err
    assert_close(np.loadtxt("x.csv"), torchamp.recover(Y[0], A).x)
    assert "A.CSV: took the first column as an index" in notes


def test_square_measurements_need_their_layout(recover):
    y = Y.repeat(M // 3, 1)
    np.save("y.npy", y.T)
    assert "--layout" in recover(code=1).err
    recover("--layout columns")
    assert_close(np.load("x.npy"), torchamp.recover(y, A).x.T)


def test_chunks_do_not_change_the_answer(recover, monkeypatch):
    monkeypatch.setattr(_recover, "_CPU_CHUNK", 2 * (M + N))
    recover("--algorithm gvamp")
    assert_close(np.load("x.npy"), torchamp.recover(Y, A, algorithm="gvamp").x)


EDGES, DITHER = torch.tensor([-0.125, 0, 0.125]).double(), torch.linspace(-0.2, 0.2, M).double()


@pytest.mark.parametrize(
    ("options", "channel", "y"),
    [
        ("--edges -1.25e-1 0 .125", Quantized(EDGES), quantize(U, EDGES)),
        ("--edges edges.csv", Quantized(EDGES), quantize(U, EDGES)),
        ("--thresholds -0.1", OneBit(thresholds=-0.1), quantize(U + 0.1)),
        ("--thresholds dither.npy", OneBit(thresholds=DITHER), quantize(U - DITHER)),
        ("--unquantized", Gaussian(), U),
    ],
)
@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_quantisers(recover, options, channel, y):
    np.savetxt("edges.csv", EDGES)
    np.save("dither.npy", DITHER[:, None])
    np.save("y.npy", y)
    recover(options)
    assert_close(np.load("x.npy"), torchamp.recover(y, A, channel=channel).x)


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_complex_signs_in_text(recover, tmp_path):
    matrix = torch.complex(A, A.flip(0))
    y = quantize(matrix @ torch.complex(X[0], X[1]))
    np.save("A.npy", matrix)
    (tmp_path / "y.csv").write_text("\n".join(f"{v.real:g}{v.imag:+g}i" for v in y.tolist()))
    recover("--measurements y.csv --output x.csv --plot x.svg")
    assert_close(np.loadtxt("x.csv", dtype=complex), torchamp.recover(y, matrix).x)


def test_checkpoint(recover):
    network = torchamp.UnrolledAMP(4, damping=0.6)
    torchamp.save(network, "net.safetensors")
    recover("--checkpoint net.safetensors")
    assert_close(np.load("x.npy"), network(Y, A).x)


def test_running_out_of_iterations_is_reported_but_no_failure(recover):
    assert "0 converged, 3 max iterations" in recover("--max-iterations 2").out


def test_plot(recover, tmp_path):
    recover("--plot x.PNG")
    assert (tmp_path / "x.PNG").read_bytes().startswith(b"\x89PNG")


def test_faults_and_an_offset_are_found_and_reported(recover):
    B = draw_matrix(seeded(1), 1000, N).double()
    x = torch.nn.functional.normalize(X)
    np.save("A.npy", B)
    np.save("y.npy", (x @ B.T > 0.01) ^ (torch.arange(1000) % 20 == 0))
    printed = recover("--output x.npz").out
    np.testing.assert_allclose(np.load("x.npz")["fault_rate"], 0.05, atol=0.005)
    np.testing.assert_allclose(np.load("x.npz")["offset"], 0.01, atol=0.001)
    assert "Fault rate" in printed
    assert "Offset" in printed
    recover("--output x.npz --ideal")
    assert not np.load("x.npz")["fault_rate"].any()
    recover("--output x.npz --fault-rate 0.04 --fixed fault-rate")
    assert_close(np.load("x.npz")["fault_rate"], 0.04)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("options", ["", "--checkpoint gaussian"])
def test_a_mask_marks_the_gaps(recover, shared, options):
    mask = torch.rand(M if shared else Y.shape, generator=seeded(2)) < 0.7
    np.savetxt("y.csv", Y.where(mask, torch.nan).T, delimiter=",")
    np.save("mask.npy", mask.numpy().T)
    recover(f"--measurements y.csv --mask mask.npy {options}")
    solve = torchamp.load("gaussian") if options else torchamp.recover
    assert_close(np.load("x.npy").T, solve(Y, A, mask=mask).x.detach())


def test_a_receiver_with_its_own_gains_codes_and_a_real_signal(recover):
    C, step = torch.complex(A, A.flip(0)), torch.linspace(0.05, 0.2, M).double()
    channel = Quantized.uniform(3, step, centre=-0.01, codes="twos-complement")
    y = channel.measure(X.to(C) @ C.T)
    for name, array in {"A": C, "y": y, "step": step, "edges": channel.edges}.items():
        np.save(f"{name}.npy", array)
    for options in "--bits 3 --step step.npy --centre -0.01", "--edges edges.npy":
        recover(f"{options} --codes twos-complement --real")
        assert_close(np.load("x.npy"), torchamp.recover(y, C, channel=channel, real=True).x)


def test_divergence_is_written_and_fails_the_command(recover, monkeypatch):
    solution = torchamp.recover(Y, A)._replace(status=torch.tensor([0, 2, 0]))
    monkeypatch.setattr(torchamp, "recover", lambda y, A, **_: solution)
    assert "1 of 3 signals diverged, so do not trust them: 2 " in recover("--output x.npz", 3).err
    assert np.load("x.npz")["status"].tolist() == [0, 2, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--matrix missing.npy", "missing.npy: No such file"),
        ("--matrix transposed.npy", "transposed, save it the other way round"),
        ("--measurements analogue.npy", "--unquantized"),
        ("--measurements analogue.npy --edges 0 1", "bin numbers"),
        ("--edges 1 0", "increasing"),
        ("--edges=-0.5,0,0.5", "spaces between"),
        ("--edges y.npy", "takes a vector"),
        ("--bits 3", "both --bits and --step"),
        ("--codes odd", "Add one of them"),
        ("--fixed offset", "add --offset"),
        ("--ideal --fault-rate 0.1", "Leave it out"),
        ("--mask y.npy", "A mask holds 1"),
        ("--thresholds y.npy", "takes a vector"),
        ("--max-iterations 0", "iterations"),
        ("--device abacus", "--device abacus is not available"),
        ("--checkpoint missing.safetensors", "missing.safetensors"),
        ("--checkpoint correlated --edges 0", "its own quantiser"),
        ("--output x.xlsx", ".npy, .npz, .mat, .csv"),
        ("--output nowhere/x.npy", "folder does not exist"),
        ("--output y.npy", "overwrite the input"),
        ("--plot x.txt", ".png, .pdf, .svg"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_the_output(recover, tmp_path, options, message):
    np.save("transposed.npy", A.T)
    np.save("analogue.npy", U)
    np.save("x.npy", [7])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    (line,) = recover(options, code=1).err.splitlines()
    assert line.startswith("torchamp recover: error: ")
    assert message in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("option", ["--mask", "--groups", "--checkpoint", "--prior", "--edges"])
def test_no_input_is_overwritten(recover, option):
    np.savez("lab.npz", known=[7])
    assert "overwrite the input" in recover(f"{option} lab.npz:known --output ./lab.npz", 1).err


@pytest.mark.parametrize("name", ["bits.csv", "offset-1.npy", "edges", "-y.npy", "step.mat:y"])
def test_the_name_of_a_file_is_no_option(recover, name):
    for words in f"--measurements {name}", f"--measurements={name}":
        assert f"error: {name.removesuffix(':y')}: No such file" in recover(words, 1).err


def test_a_wrong_command_line_exits_with_2(recover):
    assert "not allowed with" in recover("--unquantized --edges 0", code=2).err
    assert main([]) == 2
