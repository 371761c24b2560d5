"""Two real processes on loopback, against one that holds the whole matrix."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor, init_device_mesh
from torch.testing import assert_close

import torchamp
from problems import case, measure
from torchamp.benchmarks.speed._census import Census
from torchamp.operators import Matrix, Wavelet, as_operator


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_ranks(tmp_path):
    settings = {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(Path(__file__).parents[1])}
    ranks = [
        subprocess.Popen(
            [sys.executable, __file__, str(rank), (tmp_path / "store").as_uri()],
            env=os.environ | settings,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        printed = [rank.communicate(timeout=300)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0], "\n".join(printed)
    assert [text.count("passed") for text in printed] == [len(CHECKS)] * 2


def the_answer_is_that_of_one_process(shard):
    for kind, field, matrix in [
        ("sign", "real", ("gaussian", 0)),
        ("bins", "complex", ("gaussian", 0)),
        ("sign", "real", ("row-gains", 10)),
        ("linear", "real", ("offset", 1.0)),
    ]:
        c = case(kind, m=801, n=256, count=3, field=field, matrix=matrix, double=True)
        options = {"channel": c.channel, "algorithm": "gamp"}
        assert_close(*(torchamp.recover(c.y, A, **options) for A in (shard(c.A), c.A)))
    y, A, *_ = case(m=801, n=256, count=3, double=True)
    for build, mask in (lambda A: A, torch.arange(801) % 5 > 0), (lambda A: A @ Wavelet(256), None):
        assert_close(*(torchamp.recover(y, build(B), mask=mask).x for B in (shard(A), A)))
    assert_close(torchamp.recover(shard(y[0]), shard(A)).x, torchamp.recover(y[0], A).x)


def a_hard_matrix_is_solved_without_gathering_it(shard):
    c = case("linear", m=400, n=256, count=1, matrix=("correlated", 0.9))
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as calls:
        got = torchamp.recover(c.y, shard(c.A), channel=c.channel)
    assert c.snr(got) > c.snr(torchamp.recover(c.y, c.A, channel=c.channel)) - 3
    assert max(call.args[0].numel() for call in calls.call_args_list) < c.A.numel() / 2


def gradients_are_those_of_one_process(shard):
    for options in {}, {"per_entry": True}:
        c = case(m=41, n=10, count=2, double=True)
        net = torchamp.UnrolledAMP(3, learn=("damping", "init"), **options).double()
        (split, *ours), (whole, *theirs) = (
            torch.autograd.grad(c.snr(net(c.y, A)).sum(), [A, *net.parameters()])
            for A in (shard(c.A).requires_grad_(), c.A.clone().requires_grad_())
        )
        assert_close((split.full_tensor(), ours), (whole, theirs))


def only_vectors_travel_and_nothing_is_copied(shard):
    generator = torch.Generator().manual_seed(0)
    A, x = torch.randn(3000, 1000, generator=generator), (torch.arange(1000) % 10 == 0).float()
    y, A, sent = measure(A, x).y, shard(A), []
    for iterations in 1, 2:
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as calls:
            torchamp.recover(y, A, tol=0, max_iterations=iterations)
        sent.append(sum(call.args[0].nbytes for call in calls.call_args_list))
    assert sent[1] - sent[0] == 4 * (3000 + 1000)
    operator = as_operator(A)
    with Census() as census:
        torchamp.recover(y, operator)
    assert census.peak_bytes < A.to_local().nbytes / 3


def mistakes_are_named_on_every_rank(shard):
    y, A, *_ = case(m=40, n=10)
    mesh = shard(A).device_mesh
    with pytest.raises(ValueError, match="the same y"):
        torchamp.recover(y.roll(dist.get_rank(), 1), shard(A))
    tiny = 1e-12 * y.roll(dist.get_rank(), 1)
    with pytest.raises(ValueError, match="the same y"):
        torchamp.recover(tiny, shard(A), channel=torchamp.channels.Gaussian())
    with pytest.raises(ValueError, match="sharded"):
        torchamp.recover(y, shard(A), algorithm="gvamp")
    with pytest.raises(TypeError, match="as_operator"):
        Matrix(shard(A))
    for placement in Shard(1), Replicate():
        with pytest.raises(ValueError, match=r"Shard\(0\)"):
            torchamp.recover(y, distribute_tensor(A, mesh, [placement]))
    rows = A.split([30, 10])[dist.get_rank()]
    with pytest.raises(ValueError, match="should hold 20"):
        torchamp.recover(
            y, DTensor.from_local(rows, mesh, [Shard(0)], shape=A.shape, stride=(10, 1))
        )


CHECKS = [
    the_answer_is_that_of_one_process,
    a_hard_matrix_is_solved_without_gathering_it,
    gradients_are_those_of_one_process,
    only_vectors_travel_and_nothing_is_copied,
    mistakes_are_named_on_every_rank,
]

if __name__ == "__main__":
    dist.init_process_group("gloo", init_method=sys.argv[2], rank=int(sys.argv[1]), world_size=2)
    both = init_device_mesh("cpu", (2,))
    for check in CHECKS:
        check(lambda tensor: distribute_tensor(tensor, both, [Shard(0)]))
        print(check.__name__, "passed")
    dist.destroy_process_group()
