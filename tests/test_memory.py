"""A loop over blocks keeps no tensor for each. If it did, glibc's heap would grow with the loop."""

import weakref

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torchamp import UnrolledAMP
from torchamp._numerics import tensors
from torchamp.layers import _gaussian_model
from torchamp.operators import Matrix


class Crowd(TorchDispatchMode):
    """The largest number of storages that existed at one time."""

    def __init__(self):
        super().__init__()
        self.alive, self.most = weakref.WeakValueDictionary(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            storage = result.untyped_storage()
            self.alive[id(storage)] = storage
            self.most = max(self.most, len(self.alive))
        return result


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_sums_over_a_matrix(monkeypatch, dtype):
    monkeypatch.setattr(tensors, "_CPU_BLOCK", 20)
    A = Matrix(torch.randn(301, 10).to(dtype))
    with Crowd() as crowd:
        rows, columns = A.squared_sums(A.norm())
    assert crowd.most < 20
    shares = A.entries.float().square() / A.entries.float().square().sum()
    assert_close((rows, columns), (shares.sum(1), shares.sum(0)))


def test_factorisations_for_each_signal(monkeypatch):
    A, net = torch.randn(30, 10, dtype=torch.float64), UnrolledAMP(2, algorithm="ep")
    y = torch.randn(101, 10, dtype=torch.float64) @ A.T > 0

    def run():
        with torch.no_grad(), Crowd() as crowd:
            x = net(y, A).x
        leaf = A.clone().requires_grad_()
        return crowd.most, (x, *torch.autograd.grad(net(y, leaf).x[:, 0].sum(), leaf))

    at_once, expected = run()
    monkeypatch.setattr(_gaussian_model, "_HELD_ENTRIES", 2 * A.numel())
    in_blocks, found = run()
    assert in_blocks < at_once + 30
    assert_close(found, expected)
