"""Each mistake gets an error that says what to change."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch

from problems import case
from torchamp import UnrolledAMP, load, recover, save
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.operators import Matrix, Operator, from_functions
from torchamp.priors import BernoulliGaussianMixture as Mixture
from torchamp.priors import Denoiser

y, A, x, *_ = case(m=40, n=10, count=3)
BINS = Quantized([-1, 0, 1])


def spoiled(tensor, value):
    tensor = tensor.clone()
    tensor[1, 2] = value
    return tensor


class Unconjugated(Operator):
    def forward(self, x):
        return 1j * x

    adjoint = forward


@pytest.mark.parametrize(
    ("y", "A", "options", "remedy"),
    [
        (y, A.T, {}, r"pass A\.T"),
        (y.T, A, {}, r"pass y\.T"),
        (y[:, :-1], A, {}, "one measurement for each row"),
        (y, A[0], {}, r"must be \(M, N\)"),
        (y, A.expand(2, -1, -1), {}, "do not broadcast"),
        (y, A[:, :0], {}, "at least one row"),
        (x @ A.T, A, {}, r"channel=Gaussian\(\)"),
        (spoiled(y, 0), A, {}, "both -1 and 0"),
        (spoiled(y, math.nan), A, {}, r"index \(1, 2\)"),
        (y, spoiled(A, math.inf), {}, "A holds NaN or infinity"),
        (y, 0 * A, {}, "all zeros"),
        (y, 1j * A, {}, r"I \+ 1j\*Q"),
        (np.ma.masked_less(y.numpy(), 0), A, {}, "masked"),
        (y + 0j, A, {}, "no Q signs"),
        (y + 3, A, {"channel": BINS}, "from 0 to 3"),
        (y, A, {"channel": BINS}, "from 0 to 3"),
        (y / 2 + 1, A, {"channel": BINS}, "pass codes"),
        (y * 2, A, {"channel": Quantized([-1, 0, 1], codes="odd")}, "none of the codes"),
        (y + 1, A, {"channel": Quantized(torch.arange(12.0).view(4, 3))}, "for each measurement"),
        (y, A, {"channel": OneBit(offset=1j)}, "real offset"),
        (y, A, {"channel": OneBit(thresholds=[1, 2])}, "one for each measurement"),
        (y, A, {"channel": OneBit(thresholds=1j)}, "both real or both complex"),
        (y * 1e-30, A, {"channel": Gaussian()}, "use float64"),
        (y, A, {"prior": Mixture(means=[1j])}, "complex means"),
        (y, A, {"prior": Denoiser(torch.nn.Identity(), (3, 3))}, "does not hold"),
        (y, A, {"prior": Denoiser(torch.nn.Linear(10, 2))}, "keep the shape"),
        (y + 1j, Unconjugated((40, 40), torch.complex64), {}, "conjugate"),
        (y, A, {"algorithm": "amp"}, '"gvamp"'),
        (y, A, {"damping": 0}, "above 0"),
        (y, A, {"damping": 1.5}, "at most 1"),
    ],
)
@pytest.mark.parametrize(
    "solve",
    [recover, lambda y, A, **options: UnrolledAMP(1, **options)(y, A)],
    ids=["recover", "net"],
)
def test_bad_input(solve, y, A, options, remedy):
    with pytest.raises(ValueError, match=remedy):
        solve(y, A, **options)


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda: Quantized([0, -1, 1]), "sort"),
        (lambda: Quantized([[0, 1], [1, 0]]), "along the last axis"),
        (lambda: Quantized([0], codes=[1, 1]), "same code"),
        (lambda: Quantized([0], codes=[1, 2, 3]), "each of the 2 bins"),
        (lambda: Quantized([0], codes="gray"), "one of odd"),
        (lambda: Quantized.uniform(24, 1), "use Gaussian"),
        (lambda: Quantized.uniform(3, -1), "positive"),
        (lambda: OneBit(fault_rate=5), "is a share"),
        (lambda: OneBit(offset=[1, 2]), "go in thresholds"),
        (lambda: OneBit(offset=1, ideal=True), "Leave out ideal"),
        (lambda: OneBit(fixed="offset"), "has no value"),
        (lambda: Quantized([0, 0]), "drop repeats"),
        (lambda: Quantized([]), "at least one finite edge"),
        (lambda: Quantized([0, math.nan]), "no NaN"),
        (lambda: OneBit(noise_var=-1), "not negative"),
        (lambda: OneBit(noise_var=[0.1, 0.2j]), "one real number"),
        (lambda: UnrolledAMP(3, damping=None), "only `recover` adapts"),
        (lambda: OneBit(fixed=True), "pass noise_var"),
        (lambda: Mixture(variances=[-1]), "cannot be negative"),
        (lambda: Mixture(0.1), "by name"),
        (lambda: Mixture(nonzero_fraction=10), "at most 1"),
        (lambda: Mixture(means=[0], variances=[1, 2]), "one value per component"),
        (lambda: Mixture(fixed=["means"]), "only values that are given"),
        (lambda: UnrolledAMP(0), "from 1"),
        (lambda: UnrolledAMP(3, learn=["prior"]), '"init"'),
        (lambda: recover(y, A, max_iterations=0), "from 1"),
        (lambda: recover(y, A, tol=-1), "zero or positive"),
    ],
)
def test_bad_settings(mistake, remedy):
    with pytest.raises(ValueError, match=remedy):
        mistake()


def test_a_class_in_place_of_an_instance():
    with pytest.raises(TypeError, match="instance"):
        recover(y, A, channel=OneBit)


def test_a_threshold_cannot_pass_for_the_noise():
    with pytest.raises(TypeError, match="positional"):
        OneBit(2.0)


def test_functions_of_columns_are_explained():
    with pytest.raises(ValueError, match="one vector in each row"):
        from_functions(lambda v: A @ v, lambda z: A.T @ z, A.shape)


def test_operators_take_arrays():
    torch.testing.assert_close(Matrix(A)(x.double().numpy()), x @ A.T)


@pytest.mark.parametrize("method", [recover, UnrolledAMP(2, channel=Gaussian())])
def test_an_overload_code_is_named_and_can_be_masked(method):
    options = {"channel": Gaussian()} if method is recover else {}
    c = case("linear", count=3)
    c.y[1, 7] = 9.9e37
    with pytest.raises(ValueError, match=r"9.9e\+37 at index \(1, 7\).*pass a mask"):
        method(c.y, c.A, **options)
    assert c.snr(method(c.y, c.A, mask=c.y < 1e37, **options)).min() > 10


def test_arguments_are_taken_in_the_forms_that_people_write():
    c = case(count=2, double=True)
    wanted = recover(c.y, c.A).x
    for y, A, options in [
        (c.y, c.A, {"max_iterations": 1e3, "tries": 5.0}),
        ((c.y > 0).to_sparse(), c.A, {}),
        (scipy.sparse.csr_array(c.y.numpy()), c.A, {}),
        (c.y.numpy().astype(np.longdouble), c.A.numpy().astype(np.longdouble), {}),
    ]:
        torch.testing.assert_close(recover(y, A, **options).x, wanted)
    for name in "tol", "damping", "max_iterations":
        with pytest.raises((TypeError, ValueError), match=f"{name} must be a .*not '1'"):
            recover(c.y, c.A, **{name: "1"})


@pytest.mark.slow
def test_a_network_may_be_as_deep_as_memory_allows(tmp_path):
    save(UnrolledAMP(10_001), tmp_path / "deep.safetensors")
    assert len(load(tmp_path / "deep.safetensors").layers) == 10_001
