"""Every fast path of the matrix product against NumPy."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.flop_counter import FlopCounterMode

from torchamp._numerics import products
from torchamp._numerics.products import multiply
from torchamp._simulation import seeded


@pytest.fixture(autouse=True)
def onednn_on_any_processor(monkeypatch):
    monkeypatch.setattr(products, "_PREFERS_ONEDNN", products._HAS_ONEDNN)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.complex128])
@pytest.mark.parametrize("batch", [(), (1,), (5,), (2, 3)])
@pytest.mark.parametrize("layout", ["rows", "columns", "strided", "conjugated"])
def test_the_product(dtype, batch, layout):
    A = torch.randn(500, 500, dtype=dtype, generator=seeded("A"))
    A = {"rows": A, "columns": A.T, "strided": A[:, :400], "conjugated": A.conj()}[layout]
    x = torch.randn(*batch, A.shape[1], dtype=dtype, generator=seeded("x")).conj()
    expected = x.resolve_conj().numpy() @ A.resolve_conj().numpy().T
    torch.testing.assert_close(multiply(x, A), torch.from_numpy(expected), atol=2e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("transposed", [False, True])
def test_gradients_in_every_mode(dtype, transposed):
    A, x = (torch.randn(rows, 400, dtype=dtype, generator=seeded(rows)) for rows in (400, 3))

    def derivatives(product):
        def loss(x, A):
            return product(x, A.T if transposed else A).real.sin().sum()

        leaves = x.clone().requires_grad_(), A.clone().requires_grad_()
        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(loss(forward_ad.make_dual(x, x.flip(0)), A)).tangent
        return torch.autograd.grad(loss(*leaves), leaves), torch.func.grad(loss)(x, A), tangent

    expected = derivatives(lambda x, A: x @ A.T)
    torch.testing.assert_close(derivatives(multiply), expected, atol=5e-3, rtol=1e-3)


def test_a_counter_of_operations_sees_the_product():
    with FlopCounterMode(display=False) as counter:
        multiply(torch.ones(3, 500), torch.ones(400, 500))
    assert counter.get_total_flops() == 2 * 3 * 400 * 500
