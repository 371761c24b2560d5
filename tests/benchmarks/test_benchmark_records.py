"""The records of flawed experiments are well formed, whatever a solver makes of them."""

import pytest
import torch

from torchamp.benchmarks.instruments._records import RECORDS, draw_record

pytestmark = pytest.mark.parametrize("kind", RECORDS)


def test_a_record_depends_on_its_seed_and_number_alone(kind):
    state = torch.get_rng_state()
    first, again = draw_record(0, kind, 0), draw_record(0, kind, 0)
    assert torch.equal(state, torch.get_rng_state())
    assert all(map(torch.equal, first[:3], again[:3]))
    assert not torch.equal(first.x, draw_record(1, kind, 0).x)
    assert not torch.equal(first.x, draw_record(0, kind, 1).x)


def test_a_record_is_finite_and_consistent(kind):
    for number, count in enumerate([1, 3, 8]):
        y, A, x, _, sparsity = draw_record(0, kind, number, count)
        m, n = A.shape
        assert (y.shape, x.shape) == ((count, m), (count, n))
        assert max(m, n) <= 300
        assert A.dtype == x.dtype
        assert y.is_complex() == A.is_complex()
        assert A.dtype in (torch.float32, torch.complex64)
        assert all(values.isfinite().all() for values in (y, A, x))
        assert A.any(-1).all()
        nonzeros = x.count_nonzero(-1)
        assert (2 * nonzeros >= n if sparsity is None else nonzeros == sparsity).all()


def test_the_levels_follow_the_clean_measurements(kind):
    for number in range(3):
        trial = draw_record(0, kind, number)
        z, levels = (
            (values - values.mean(-1, keepdim=True)).flatten()
            for values in (trial.x @ trial.A.T, trial.levels())
        )
        assert torch.vdot(z, levels).real > 0.15 * z.norm() * levels.norm()
