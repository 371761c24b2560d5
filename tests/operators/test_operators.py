"""One contract for every operator, checked against dense matrices that are built another way."""

import copy
import math
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch.testing import assert_close

import torchamp
from problems import whole_graphs
from torchamp._simulation import draw_signals, quantize, seeded, snr_db
from torchamp.operators import (
    SVD,
    Blocks,
    Convolution,
    Cosine,
    Fourier,
    Hadamard,
    Kronecker,
    Matrix,
    Operator,
    RandomTransform,
    Samples,
    Wavelet,
    as_operator,
    from_functions,
)
from torchamp.operators._inspection import check_products
from torchamp.operators._svd import can_decompose

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")

REAL, COMPLEX = torch.float64, torch.complex128
M, N = 192, 32


def randn(*shape, dtype=REAL, key=0):
    return torch.randn(shape, generator=seeded("operators", key, *shape), dtype=dtype)


def thinned(dtype=REAL):
    return randn(M, N, dtype=dtype) * (randn(M, N, key=1) > 0)


def times(D, x):
    dtype = torch.promote_types(D.dtype, x.dtype)
    return (D.to(dtype) @ x.to(dtype)[..., None])[..., 0]


def entries(A):
    n = A.shape[-1]
    basis = torch.eye(n, dtype=A.dtype).reshape(n, *(1 for _ in A.shape[:-2]), n)
    return A(basis).movedim(0, -1)


def pywt_basis(shape, name, levels):
    """The rows are the coefficients of the unit signals, so the columns are the wavelets."""
    units = np.eye(math.prod(shape)).reshape(-1, *shape)
    axes = range(1, len(shape) + 1)
    bands = pywt.wavedecn(units, name, "periodization", levels, axes)
    return torch.from_numpy(pywt.coeffs_to_array(bands, axes=axes)[0]).flatten(1)


def transform_matrix(m, n, dtype=REAL):
    """The construction that the docstring describes, from SciPy's DFT matrix."""

    def fourier(size):
        F = scipy.linalg.dft(size, "sqrtn")
        return F if dtype.is_complex else F.real - F.imag

    (short, long), random = sorted((m, n)), np.random.RandomState(0)
    places = random.permutation(long)[:short]
    a, b, c = (np.diag(random.choice([-1, 1], size)) for size in (short, short, long))
    tall = torch.from_numpy(c @ fourier(long)[:, places] @ b @ fourier(short) @ a)
    return tall if m >= n else tall.mH


class Physics(torch.nn.Module):
    """Stands in for deepinv, which takes images (B, C, H, W) and nothing else."""

    def __init__(self, matrix, img_size=(2, 4, 4)):
        super().__init__()
        self.register_buffer("matrix", matrix.reshape(3, 8, 8, 2, 4, 4))
        self.register_buffer("spectrum", torch.ones(10_000, dtype=matrix.dtype.to_complex()))
        self.img_size = img_size

    def A(self, x):
        return torch.einsum("ijkchw,bchw->bijk", self.matrix, x)

    def A_adjoint(self, y):
        return torch.einsum("ijkchw,bijk->bchw", self.matrix.conj(), y)


class Custom(Operator):
    def __init__(self, matrix, transpose=None):
        super().__init__(matrix.shape, matrix.dtype)
        self.matrix, self.transpose = matrix, matrix.mH if transpose is None else transpose

    def forward(self, x):
        return x @ self.matrix.T

    def adjoint(self, z):
        return z @ self.transpose.T


def functions(D):
    return from_functions(lambda x: x @ D.T, lambda z: z @ D.conj(), D.shape, dtype=D.dtype)


class Case(NamedTuple):
    given: object
    dense: torch.Tensor
    exact_norm: bool = True
    has_squared: bool = False
    recovers: bool = True

    @property
    def A(self):
        return as_operator(self.given)


def plain(convert, D, **traits):
    return Case(convert(D), D, **traits)


def kronecker(left, right, **traits):
    dense = left[..., :, None, :, None] * right[..., None, :, None, :]
    dense = dense.flatten(-4, -3).flatten(-2)
    return Case(Kronecker(left, right), dense, has_squared=True, **traits)


def blocks(m, shape, sides, dtype=REAL, **traits):
    """Each unit picture is padded, cut up and measured in plain loops."""
    D, (h, w) = randn(m, math.prod(sides), dtype=dtype), sides
    units = torch.eye(math.prod(shape), dtype=dtype).view(math.prod(shape), -1, *shape[-2:])
    padded = torch.nn.functional.pad(units, (0, w, 0, h))
    corners = np.ndindex(units.shape[1], math.ceil(shape[-2] / h), math.ceil(shape[-1] / w))
    rows = [D @ padded[:, c, i * h :, j * w :][:, :h, :w].flatten(1).T for c, i, j in corners]
    return Case(Blocks(D, shape, sides), torch.cat(rows), has_squared=True, **traits)


def transform(m, n, dtype=REAL, **traits):
    return Case(RandomTransform(m, n, dtype=dtype), transform_matrix(m, n, dtype), **traits)


def wavelet(shape, name, levels):
    W = Wavelet(shape, name, levels, dtype=REAL)
    return Case(W, pywt_basis(shape, name, levels), recovers=False)


def composed(outer, inner, **traits):
    dtype = torch.promote_types(outer.dense.dtype, inner.dense.dtype)
    return Case(outer.given @ inner.given, outer.dense.to(dtype) @ inner.dense.to(dtype), **traits)


def matrix(*shape, dtype=REAL):
    return plain(Matrix, randn(*shape, dtype=dtype), has_squared=True)


def unitary(n):
    return plain(lambda D: D, 3 * torch.from_numpy(scipy.linalg.dft(n, "sqrtn")))


def of_arrays(function, shape):
    """The matrix of a linear function of arrays."""
    units = np.eye(math.prod(shape)).reshape(-1, *shape)
    return torch.from_numpy(np.stack([function(unit).ravel() for unit in units], 1))


def subsampled(kind, function, taken):
    dense = of_arrays(lambda x: function(x, norm="ortho"), (5, 6))[taken.flatten()]
    return Case(kind((5, 6), taken, dtype=REAL), dense, recovers=False)


def hadamard(shape, patterns, order, binary=False):
    """The orders, from counting the sign changes in each of SciPy's patterns."""
    H = scipy.linalg.hadamard(math.prod(shape))
    arrays = H.reshape(-1, *shape)
    changes = [
        (np.diff(np.moveaxis(arrays, axis + 1, 1).reshape(len(H), side, -1)[..., 0]) != 0).sum(1)
        for axis, side in enumerate(shape)
    ]
    keys = {"natural": [range(len(H))], "sequency": changes[::-1]}
    keys["coarse"] = [*changes[::-1], np.prod(np.add(changes, 1), 0)]
    H = H[np.lexsort(keys[order])][range(patterns) if isinstance(patterns, int) else patterns]
    A = Hadamard(shape, patterns, order=order, binary=binary, dtype=REAL)
    return Case(A, torch.from_numpy(H.clip(0 if binary else -1)).double(), recovers=False)


def convolution(kernel, shape, mode):
    def convolve(x):
        if mode == "causal":
            return scipy.signal.lfilter(kernel.numpy(), 1, x)
        if mode != "circular":
            return scipy.signal.convolve(x, kernel.numpy(), mode, "direct")
        origin = [size % 2 - 1 for size in kernel.shape]
        return scipy.ndimage.convolve(x, kernel.numpy(), mode="wrap", origin=origin)

    A = Convolution(kernel, shape, mode=mode)
    return Case(A, of_arrays(convolve, shape), has_squared=True, recovers=False)


SPARSE, ESTIMATED = {"has_squared": True}, {"exact_norm": False}
CASES = {
    "matrix": lambda: matrix(M, N),
    "adjoint": lambda: plain(lambda D: Matrix(D.mH).H, randn(M, N, dtype=COMPLEX), **SPARSE),
    "coo": lambda: plain(torch.Tensor.to_sparse, thinned(), **SPARSE),
    "complex csr": lambda: plain(torch.Tensor.to_sparse_csr, thinned(COMPLEX), **SPARSE),
    "scipy sparse": lambda: plain(lambda D: scipy.sparse.csc_matrix(D), thinned(), **SPARSE),
    "functions": lambda: plain(functions, randn(M, N), **ESTIMATED),
    "complex functions": lambda: plain(functions, randn(M, N, dtype=COMPLEX), **ESTIMATED),
    "subclass": lambda: plain(Custom, randn(M, N), **ESTIMATED),
    "deepinv": lambda: plain(Physics, randn(M, N), **ESTIMATED),
    "complex deepinv": lambda: plain(Physics, randn(M, N, dtype=COMPLEX), **ESTIMATED),
    "scipy operator": lambda: plain(
        lambda D: aslinearoperator(D.numpy()), randn(M, N, dtype=COMPLEX), **ESTIMATED
    ),
    "blocks": lambda: blocks(96, (4, 8), (4, 4), recovers=False),
    "cut blocks": lambda: blocks(4, (2, 5, 7), (2, 3), COMPLEX, recovers=False),
    "tall transform": lambda: transform(M + 1, N),
    "wide transform": lambda: transform(61, 64, recovers=False),
    "complex transform": lambda: transform(M, N - 1, COMPLEX),
    "complex wide transform": lambda: transform(20, 33, COMPLEX, recovers=False),
    "wavelet": lambda: wavelet((N,), "db2", 3),
    "image wavelet": lambda: wavelet((8, 16), "db2", 1),
    "samples": lambda: subsampled(Samples, lambda x, norm: x, torch.tensor([7, 0, 29, 3])),
    "fourier": lambda: subsampled(Fourier, scipy.fft.fftn, randn(5, 6) > 0),
    "cosine": lambda: subsampled(Cosine, scipy.fft.dctn, randn(5, 6) > -0.5),
    "coarse hadamard": lambda: hadamard((8, 16), 40, "coarse"),
    "0/1 hadamard": lambda: hadamard((4, 8), 20, "sequency", binary=True),
    "chosen hadamard": lambda: hadamard((64,), [5, 63, 2], "natural", binary=True),
    "convolution": lambda: convolution(randn(4), (N,), "same"),
    "long convolution": lambda: convolution(randn(9), (6,), "same"),
    "causal convolution": lambda: convolution(randn(5), (12,), "causal"),
    "full convolution": lambda: convolution(randn(2, 3, dtype=COMPLEX), (5, 4), "full"),
    "valid convolution": lambda: convolution(randn(3, 2), (5, 7), "valid"),
    "circular convolution": lambda: convolution(randn(3, 4), (5, 7), "circular"),
    "kronecker": lambda: kronecker(randn(4, 2, dtype=COMPLEX), randn(96, 16, dtype=COMPLEX)),
    "tall by wide": lambda: kronecker(randn(9, 2), randn(3, 5, dtype=COMPLEX), recovers=False),
    "batched kronecker": lambda: kronecker(randn(3, 96, 16), randn(8, 2)),
    "transform @ wavelet": lambda: composed(transform(M, N), wavelet((N,), "haar", 2)),
    "matrix @ wavelet": lambda: composed(matrix(M, N, dtype=COMPLEX), wavelet((N,), "db2", 2)),
    "batch @ unitary": lambda: composed(matrix(3, M, N, dtype=COMPLEX), unitary(N)),
    "unitary @ matrix": lambda: composed(unitary(M), matrix(M, N)),
    "transform @ matrix": lambda: composed(transform(M, 64), matrix(64, N)),
    "matrix @ wide": lambda: composed(matrix(40, 9), transform(9, N), recovers=False),
    "matrix @ matrix": lambda: composed(matrix(M, 96), matrix(96, N), **ESTIMATED),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]()


class TestContract:
    @pytest.mark.parametrize("dtype", [REAL, COMPLEX])
    def test_products(self, case, dtype):
        A, D = case.A, case.dense
        assert (A.shape, A.dtype) == (D.shape, D.dtype)
        for batch in (), (1,), (3,), (2, 3), (0, 3):
            for side, dense in (A, D), (A.H, D.mH):
                x = randn(*batch, 2 * side.shape[-1], dtype=dtype)[..., ::2]
                before = x.clone()
                assert_close(side(x), times(dense, x))
                assert torch.equal(x, before)
        check_products(A)

    def test_norm(self, case):
        tolerance = 1e-9 if case.exact_norm else 0.05
        assert_close(case.A.norm(), torch.linalg.matrix_norm(case.dense), rtol=tolerance, atol=0)

    def test_squared(self, case):
        squared, expected = case.A.squared(), case.dense.abs().square()
        assert (squared is not None) == case.has_squared
        if squared is not None:
            expected = expected / expected.sum((-2, -1), keepdim=True)
            assert_close(entries(squared), expected)
            assert_close(entries(squared.H), expected.mT)

    def test_svd(self, case):
        A = case.A
        U, values, V = A.svd()
        assert A.svd() is A.svd()
        U, V = (entries(side).to(A.dtype) for side in (U, V))
        assert_close(U * values[..., None, :] @ V.mH, case.dense)
        for gram in U.mH @ U, V.mH @ V:
            assert_close(gram, torch.eye(values.shape[-1], dtype=A.dtype).expand_as(gram))

    def test_to_and_deepcopy(self, case):
        A, D = case.A, case.dense
        A.svd()
        single = A.to(torch.float32)
        assert single.dtype == (torch.complex64 if D.is_complex() else torch.float32)
        assert_close(entries(single), D.to(single.dtype), atol=1e-4, rtol=1e-4)
        assert single.svd().values.dtype == single.norm().dtype == torch.float32
        assert_close(entries(A), D)
        assert_close(entries(copy.deepcopy(A)), D)

    @pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.uint8])
    def test_vectors_of_another_type(self, case, dtype):
        x = (torch.arange(case.A.shape[-1]) % 3).to(dtype)
        z = case.A.to(torch.float32)(x)
        assert_close(z.to(COMPLEX), times(case.dense, x.to(COMPLEX)), atol=1e-4, rtol=1e-4)

    @pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
    def test_half_precision_still_works_in_single(self, case, half):
        A = case.A.to(half)
        assert A.dtype == case.A.to(torch.float32).dtype
        assert (entries(A) - case.dense).norm() < 0.02 * case.dense.norm()

    def test_gradient(self, case):
        A, D = case.A, case.dense
        for side, dense in (A, D), (A.H, D.mH):
            x = randn(3, side.shape[-1], dtype=D.dtype).requires_grad_()
            z = randn(3, side.shape[-2], dtype=D.dtype)
            assert_close(torch.autograd.grad(side(x), x, z)[0], times(dense.mH, z))

    @pytest.mark.parametrize("algorithm", ["gamp", "gvamp"])
    def test_meta(self, case, algorithm):
        A = case.A.to("meta")
        y = torch.empty(3, A.shape[-2], dtype=A.dtype, device="meta")
        x = torchamp.UnrolledAMP(1, algorithm=algorithm)(y, A).x
        assert (x.shape, x.device.type) == ((3, A.shape[-1]), "meta")

    @pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
    def test_recovery(self, case):
        D = case.dense
        x = draw_signals(seeded("signals"), 3, D.shape[-1], 0.15).to(D.dtype)
        y = quantize(times(D, x))
        options = {"algorithm": "gvamp", "damping": 0.7, "max_iterations": 4, "tol": 0}
        if case.A.squared() is not None or not case.exact_norm:
            expected = torchamp.recover(y, D, **options).x
            assert snr_db(torchamp.recover(y, case.given, **options).x, expected).min() > 25
        estimate = torchamp.recover(y, case.given, max_iterations=30).x
        assert estimate.isfinite().all()
        assert not case.recovers or snr_db(estimate, x).mean() > 18


@pytest.mark.parametrize(
    "name",
    [
        "coo",
        "functions",
        "deepinv",
        "kronecker",
        "transform @ wavelet",
        "scipy operator",
        "0/1 hadamard",
        "convolution",
    ],
)
@whole_graphs
@pytest.mark.slow
def test_compiled_products(name):
    case = CASES[name]()
    A, x = case.A, randn(3, N)
    torch.compiler.reset()
    whole = name != "scipy operator"  # NumPy code runs outside the graph
    gram = torch.compile(lambda x: A.H(A(x)) / A.norm(), backend="eager", fullgraph=whole)
    assert_close(gram(x), times(case.dense.mH @ case.dense, x) / A.norm(), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda D: D @ Wavelet(4, "haar"),
        lambda D: Kronecker(D, D),
        lambda D: Blocks(D, (3, 5), 2),
        lambda D: as_operator(D.to_sparse()),
        functions,
        lambda D: Convolution(D[:2], (3, 5)),
    ],
)
def test_gradient_reaches_the_entries(build):
    def products(D):
        A = build(D)
        return A.H(A(randn(2, A.shape[-1]))), A.norm(), A.svd().values

    assert torch.autograd.gradcheck(products, randn(5, 4).requires_grad_(), fast_mode=True)


@pytest.mark.slow
def test_import_is_light():
    code = "import sys, torchamp; print({'scipy', 'pywt', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


class TestLargeOperators:
    """None of these could be formed as a matrix."""

    n = 2**14

    def test_structure_gives_the_svd(self):
        small, basis = randn(256, 128), Wavelet(self.n)
        kron, values = Kronecker(small, small), torch.linalg.svdvals(small)
        for A in kron, kron @ basis, RandomTransform(2**17, 2**16) @ kron, (kron @ basis).H:
            assert can_decompose(A)
            assert_close(A.svd().values.sort().values, torch.kron(values, values).sort().values)

    def test_own_svd_is_used(self):
        class Flip(Operator):
            def forward(self, x):
                return x.flip(-1)

            adjoint = forward

        class Gains(Operator):
            def forward(self, x):
                return x * torch.linspace(1, 2, x.shape[-1])

            adjoint = forward

        class Factored(Gains):
            def svd(self):
                return SVD(
                    Flip(self.shape), self(torch.ones(self.shape[0])).flip(0), Flip(self.shape)
                )

        shape = self.n, self.n
        assert_close(Flip(shape).svd().values, torch.ones(self.n))
        assert can_decompose(Factored(shape))
        with pytest.raises(ValueError, match='algorithm="gamp"'):
            Gains(shape).svd()

    def test_undersampled_recovery(self):
        A, x = RandomTransform(self.n // 2, self.n), draw_signals(seeded(0), 1, self.n, 0.01)
        assert snr_db(torchamp.recover(A(x) > 0, A).x, x) > 22


def test_svd_follows_a_factor_that_changes_in_place():
    D = randn(6, 4)
    A = Kronecker(D, torch.eye(2)) @ Wavelet(8, "haar")
    before = A.svd().values
    D.mul_(2)
    assert_close(A.svd().values, 2 * before)


class TestSparse:
    @pytest.mark.parametrize(
        "convert",
        [
            torch.Tensor.to_sparse_csc,
            lambda D: D.to_sparse_bsr((2, 2)),
            lambda D: D.to_sparse(1),
            lambda D: scipy.sparse.lil_array(D.numpy()),
            lambda D: scipy.sparse.csr_array(D.numpy()),
        ],
    )
    @pytest.mark.parametrize("dtype", [torch.int64, torch.bool, torch.float32])
    def test_layouts_and_types(self, convert, dtype):
        D = torch.tensor([[0, 0], [2, 0], [1, 3], [0, 0]]).to(dtype)
        assert_close(entries(as_operator(convert(D))), D.float())

    def test_repeated_entries_add_up(self):
        indices, values = [[0, 0], [1, 1]], [1.0, 2.0]
        for repeated in (
            torch.sparse_coo_tensor(indices, values, (2, 2), check_invariants=True),
            scipy.sparse.coo_array((values, indices), (2, 2)),
        ):
            assert as_operator(repeated).norm() == 3

    @pytest.mark.parametrize("scale", [1e-30, 1e30])
    def test_extreme_units(self, scale):
        D = thinned()
        A = as_operator((D * scale).float().to_sparse())
        assert_close(A.norm().double() / scale, D.norm(), rtol=1e-5, atol=0)
        assert_close(entries(A.squared()).sum(), torch.tensor(1.0))

    def test_no_entries(self):
        with pytest.raises(ValueError, match="all zeros"):
            torchamp.recover(torch.ones(3), scipy.sparse.csr_array((3, 2)))


class TestWavelet:
    @pytest.mark.filterwarnings("ignore:Level value of")
    @pytest.mark.parametrize("name", ["haar", "db3", "db4", "sym8", "coif2", "db20"])
    @pytest.mark.parametrize(("shape", "levels"), [((48,), 4), ((8, 12), 2), ((4, 8, 4), 2)])
    def test_matches_pywavelets(self, name, shape, levels):
        W, expected = Wavelet(shape, name, levels).to(REAL), pywt_basis(shape, name, levels)
        assert_close(entries(W), expected, rtol=0, atol=1e-12)
        assert_close(entries(W.H), expected.T, rtol=0, atol=1e-12)

    @pytest.mark.parametrize(("n", "levels"), [(256, 5), (200, 3), (4, 1)])
    def test_default_levels(self, n, levels):
        assert torch.equal(Wavelet(n)(torch.ones(n)), Wavelet(n, "db4", levels)(torch.ones(n)))


class TestRandomTransform:
    @pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (2, 2), (7, 7)])
    def test_tiny_sizes(self, shape):
        assert_close(entries(RandomTransform(*shape, dtype=REAL)), transform_matrix(*shape))

    def test_seed_alone_decides(self):
        state = torch.get_rng_state()
        a, b, c = (entries(RandomTransform(9, 4, seed=seed)) for seed in (1, 1, 2))
        assert torch.equal(a, b)
        assert not torch.allclose(a, c)
        assert torch.equal(state, torch.get_rng_state())

    @pytest.mark.parametrize("m", [1024, 16384])
    def test_structured_signals_look_gaussian(self, m):
        t = torch.arange(4096.0)
        z = RandomTransform(m, 4096)(torch.stack([t == 0, t * 0 + 1, torch.cos(t * math.pi / 8)]))
        kurtosis = z.pow(4).mean(-1) / z.square().mean(-1).square()
        assert_close(kurtosis, torch.full((3,), 3.0), rtol=0.2, atol=0)


class TestAdjointCheck:
    D = randn(40, 30, dtype=COMPLEX)

    @pytest.mark.parametrize(
        ("forward", "adjoint", "message"),
        [
            (torch.fft.fft, torch.fft.ifft, "Multiply its result by 30;"),
            (lambda x: x, lambda z: -z, "Multiply its result by -1;"),
            (lambda x: 1j * x, lambda z: 1j * z.flip(-1), "conjugate transpose"),
            (lambda x: x * (1 + 2j), lambda z: z * (1 + 2j), "conjugate the entries"),
            (lambda x: x.cumsum(-1), lambda z: z.cumsum(-1), "not the inverse"),
            (lambda x: x + 1, lambda z: z, "forward product .* not linear"),
            (lambda x: x, lambda z: z.conj(), "adjoint .* not linear"),
            (lambda x: x.flip(0), lambda z: z.flip(0), "last axis only"),
            (lambda x: x[:, :5], lambda z: z, r"\(5, 30\), but it returns \(5, 5\)"),
            (lambda x: x / 0, lambda z: z, "NaN"),
        ],
    )
    def test_diagnosis(self, forward, adjoint, message):
        with pytest.raises(ValueError, match=message):
            from_functions(forward, adjoint, (30, 30), dtype=torch.complex64)

    def test_imaginary_part_is_not_dropped(self):
        with pytest.raises(ValueError, match="complex dtype"):
            from_functions(torch.fft.fft, torch.fft.ifft, (8, 8))

    @pytest.mark.parametrize(
        "wrap", [lambda A: A, lambda A: A.H, lambda A: A @ Wavelet(30), lambda A: Kronecker(A, A)]
    )
    def test_subclass(self, wrap):
        A = wrap(Custom(self.D, self.D.T))
        with pytest.raises(ValueError, match=r"adjoint of Custom .* conjugate the entries"):
            torchamp.recover(torch.full(A.shape[:1], 1 + 1j), A)

    def test_built_in_operators_are_not_multiplied(self):
        check_products(Matrix(torch.full((4, 4), torch.nan)) @ Wavelet(4))

    @pytest.mark.parametrize("scale", [1e-30, 1e30])
    def test_extreme_units(self, scale):
        D = (self.D * scale).to(torch.complex64)
        check_products(Custom(D))
        with pytest.raises(ValueError, match=r"by 0\.5;"):
            check_products(Custom(D, 2 * D.mH))

    def test_half_precision_and_autocast_pass(self):
        assert functions(randn(M, N).bfloat16()).dtype == torch.float32
        with torch.autocast("cpu"):
            functions(randn(M, N).float())


def test_functions_may_work_in_place_and_use_autograd():
    D = randn(M, N)

    def forward(x):
        return x.mul_(2) @ D.T

    def adjoint(z):
        with torch.enable_grad():
            x = z.new_zeros(len(z), N, requires_grad=True)
            return torch.autograd.grad(forward(x.clone()), x, z)[0]

    A = from_functions(forward, adjoint, (M, N), dtype=REAL)
    assert torchamp.recover(D[:, 3] > 0, A, tol=0, max_iterations=5).x.argmax() == 3


def test_given_signal_shape():
    D = randn(M, N)
    assert_close(entries(as_operator(Physics(D, None), signal_shape=(2, 4, 4))), D)


def test_arrays_compose_from_the_left():
    D, W = thinned(), Wavelet(N, "haar", 2)
    for outer in D, D.numpy(), scipy.sparse.csr_array(D.numpy()):
        assert_close(entries(outer @ W), D @ pywt_basis((N,), "haar", 2))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: as_operator(Physics(randn(M, N), None)), "signal_shape="),
        (lambda: as_operator(Physics(randn(M, N), (3, 5, 5))), "signal_shape="),
        (lambda: as_operator(Physics(randn(M, N), (4, 4))), "signal_shape="),
        (lambda: as_operator(torch.eye(2), signal_shape=(2,)), "Leave it out"),
        (lambda: as_operator(LinearOperator((2, 2), lambda x: x)), "rmatvec"),
        (lambda: as_operator(torch.ones(2, 2, 2).to_sparse()), "one at a time"),
        (lambda: as_operator(torch.fft.fft), "from_functions"),
        (lambda: as_operator((torch.fft.fft, torch.fft.ifft)), "from_functions"),
        (lambda: from_functions(abs, abs, (2, 2, 2)), r"\(M, N\)"),
        (lambda: Wavelet(8) @ torch.ones(8), r"call A\(x\)"),
        (lambda: Wavelet(8) @ Wavelet(4), "Check their order"),
        (lambda: Wavelet(8) @ Wavelet(8).to("meta"), r"\.to\(device\)"),
        (lambda: Kronecker(torch.ones(2, 4, 4), torch.ones(3, 4, 4)), "do not broadcast"),
        (lambda: Wavelet(15), "Pad or crop"),
        (lambda: Wavelet((16, 12), levels=3), "levels=2"),
        (lambda: Wavelet(16, levels=0), "from 1"),
        (lambda: Wavelet(16.0), "a length"),
        (lambda: Wavelet(16, "bior2.2"), "not an orthogonal wavelet"),
        (lambda: Wavelet(16, "dmey"), "not an orthogonal wavelet"),
        (lambda: Samples(4, [1, 0, 1, 0]), "mask > 0"),
        (lambda: Samples((2, 2), torch.eye(2)), "mask > 0"),
        (lambda: Fourier(4, [1, 4]), "subtract 1"),
        (lambda: Cosine((2, 3), torch.ones(3, 2) > 0), r"make it \(2, 3\)"),
        (lambda: Cosine(3, torch.zeros(3) > 0), "at least one"),
        (lambda: Hadamard((8, 6)), "Pad"),
        (lambda: Hadamard(8, 9), "from 1 to 8"),
        (lambda: Hadamard(8, order="cake"), "coarse"),
        (lambda: Convolution([1.0, 2.0], (4, 4)), "one axis"),
        (lambda: Convolution([1.0, 2.0], 1, mode="valid"), "Crop"),
        (lambda: Convolution([1.0], 4, mode="wrap"), "circular"),
        (lambda: RandomTransform(0, 4), "from 1"),
        (lambda: RandomTransform(4, 4, seed=None), "seed"),
    ],
)
def test_mistakes_name_the_remedy(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


@pytest.mark.parametrize(
    "build",
    [
        lambda D: Blocks(D, (4, 4), 2),
        lambda D: Blocks(D, (3, 5), 2),
        lambda D: Kronecker(D, D),
        lambda D: Kronecker(torch.eye(3), D),
        lambda D: D @ Wavelet(4, "haar"),
    ],
    ids=["blocks", "cut blocks", "Kronecker", "with an identity", "composition"],
)
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_gvamp_has_a_gradient_in_an_orthonormal_factor(build, dtype):
    D = torch.linalg.qr(randn(4, 3, dtype=dtype)).Q.mT.contiguous()
    y = build(D)(randn(2, build(D).shape[-1], dtype=dtype))
    net = torchamp.UnrolledAMP(2, algorithm="gvamp", channel=torchamp.channels.Gaussian())
    D.requires_grad_()
    assert torch.autograd.gradcheck(lambda D: net(y, build(D)).x, D, eps=1e-7, fast_mode=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((16, 2), "height, width"),
        (((4, 4), 3), r"matrix \(m, 9\)"),
        (((4, 4), (1, 2, 2)), "two sides"),
    ],
)
def test_blocks_must_fit_their_matrix(arguments, message):
    with pytest.raises(ValueError, match=message):
        Blocks(torch.ones(3, 4), *arguments)


@pytest.mark.slow
@pytest.mark.parametrize("orthonormal", [False, True])
def test_the_hard_blocks_of_a_large_picture_are_recovered_too(orthonormal):
    D = torch.linalg.qr(randn(256, 128)).Q.T if orthonormal else randn(128, 256)
    A = Blocks(D.float(), (130, 126), 16)
    x = draw_signals(seeded(0), 1, A.shape[1], 0.05)
    got = torchamp.recover(A(x), A, channel=torchamp.channels.Gaussian())
    assert snr_db(got.x, x, unit_norm=False) > 50
