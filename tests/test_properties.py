"""What must hold for any problem. Set TORCHAMP_EXAMPLES for a longer search."""

import os

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchamp
from problems import CHANNELS, draw, measure
from torchamp._simulation import seeded
from torchamp.channels import OneBit

pytestmark = pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
search = settings(
    max_examples=int(os.environ.get("TORCHAMP_EXAMPLES", 40)),
    derandomize=True,
    deadline=None,
    database=None,
)
MATRICES = [
    ("gaussian", 0),
    ("ill-conditioned", 1e4),
    ("correlated", 0.95),
    ("offset", 3),
    ("row-gains", 1e3),
    ("column-gains", 1e3),
]
algorithms = st.sampled_from(["auto", "gamp", "gvamp", "ep"])


@st.composite
def cases(choose, double=True, smallest=1):
    A, x = draw(
        m=choose(st.integers(smallest, 80)),
        n=choose(st.integers(smallest, 40)),
        count=3,
        field=choose(st.sampled_from(["real", "complex"])),
        matrix=choose(st.sampled_from(MATRICES)),
        values=choose(st.sampled_from(["gaussian", "cauchy", "binary", "positive"])),
        seed=choose(st.integers(0, 10**6)),
    )
    if double:
        A, x = (v.to(torch.promote_types(v.dtype, torch.float64)) for v in (A, x))
    return measure(A, x, choose(st.sampled_from(CHANNELS)), choose(st.sampled_from([0, 0.01, 3])))


def briefly(c, algorithm):
    """A few iterations, so that an unstable problem cannot amplify rounding."""
    return torchamp.recover(
        c.y, c.A, channel=c.channel, algorithm=algorithm, max_iterations=3, tol=0
    ).x


def assert_same(one, other):
    torch.testing.assert_close(one, other, rtol=0, atol=1e-5 * (other.abs().max().item() + 1e-3))


@search
@given(cases(double=False), algorithms)
def test_the_output_is_finite(c, algorithm):
    got = torchamp.recover(c.y, c.A, channel=c.channel, algorithm=algorithm, max_iterations=60)
    assert all(value.isfinite().all() for value in (got.x, got.x_var, *got.prior, *got.channel))
    assert (got.x_var >= 0).all()
    assert ((got.prior.nonzero_fraction >= 0) & (got.prior.nonzero_fraction <= 1)).all()


@search
@given(cases(), algorithms)
def test_a_batch_equals_its_signals_one_at_a_time(c, algorithm):
    alone = torch.stack([briefly(c._replace(y=y), algorithm) for y in c.y])
    assert_same(briefly(c, algorithm), alone)


# "auto" judges A from fixed probes, so a borderline matrix may get another method once permuted.
@search
@given(cases(), st.sampled_from(["gamp", "gvamp"]))
def test_permuting_rows_and_columns_only_permutes_the_answer(c, algorithm):
    rows, columns = (torch.randperm(size, generator=seeded(size)) for size in c.A.shape)
    permuted = c._replace(y=c.y[:, rows], A=c.A[rows][:, columns])
    if getattr(c.channel, "thresholds", None) is not None:
        permuted = permuted._replace(channel=OneBit(thresholds=c.channel.thresholds[rows]))
    assert_same(briefly(permuted, algorithm), briefly(c, algorithm)[:, columns])


@search
@given(cases(), algorithms, st.sampled_from(CHANNELS), st.integers(-100, 100))
def test_rescaling_the_matrix_changes_nothing(c, algorithm, kind, exponent):
    plain, scaled = (measure(c.A * unit, c.x, kind, 0.01) for unit in (1, 10.0**exponent))
    assert_same(briefly(scaled, algorithm), briefly(plain, algorithm))
