"""The Gaussian tail and bin functions against mpmath."""

import mpmath as mp
import pytest
import torch

from torchamp._numerics.normal import interval, tail
from torchamp.channels import Score

mp.mp.dps = 80
POINTS = [0.0, *(s * c for s in (-1, 1) for c in (1e-3, 0.4, 1, 2.5, 5, 9, 14, 40, 300, 1e4))]
PRECISIONS = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def ratio(c):
    return mp.npdf(c) / mp.ncdf(c)


def log_bin(near, width, shift=0, scale=1):
    return mp.log(mp.ncdf(-scale * (near - shift)) - mp.ncdf(-scale * (near + width - shift)))


def exact_score(near, width):
    near, width = mp.mpf(near), mp.mpf(width)
    _, slope, bend = mp.diffs(lambda q: log_bin(near, width, shift=q), 0, 2)
    return slope, -bend, -mp.diff(lambda k: log_bin(near, width, scale=k), 1, 2)


@PRECISIONS
@pytest.mark.parametrize("output", range(3))
def test_tail_and_its_gradient(dtype, output):
    exact = [ratio, lambda c: ratio(c) + c, lambda c: ratio(c) * (ratio(c) + c)][output]
    c = torch.tensor(POINTS, dtype=dtype, requires_grad=True)
    value = tail(c)[output]
    (gradient,) = torch.autograd.grad(value.sum(), c)
    relative, floor = (5e-6, 1e-10) if dtype == torch.float32 else (1e-12, 1e-100)
    for point, got, slope in zip(c.tolist(), value.tolist(), gradient.tolist(), strict=True):
        assert got == pytest.approx(float(exact(mp.mpf(point))), rel=relative, abs=floor)
        floor_here = floor if point > 0 else 0  # the lower tail is right in relative terms
        assert slope == pytest.approx(
            float(mp.diff(exact, point)), rel=10 * relative, abs=floor_here
        )


BINS = [
    (near, width)
    for near in (-6, -0.5, -1e-3, 0, 0.7, 4, 30, 1e3, 1e4)
    for width in (1e-7, 1e-4, 3e-3, 0.03, 0.15, 0.3, 1, 13, 60)
    if near + width / 2 >= 0
]


@PRECISIONS
def test_bins_narrow_and_wide_near_and_far(dtype):
    near, width = torch.tensor(BINS, dtype=dtype).unbind(-1)
    near.requires_grad_()
    score = Score(*interval(near, width))
    (gradient,) = torch.autograd.grad(score.slope.sum(), near)
    tolerance = 2e-4 if dtype == torch.float32 else 1e-8
    for i, (a, d) in enumerate(zip(near.tolist(), width.tolist(), strict=True)):
        slope, curvature, scale_curvature = map(float, exact_score(a, d))
        assert score.slope[i].item() == pytest.approx(slope, rel=tolerance / 10, abs=tolerance / 10)
        assert score.curvature[i].item() == pytest.approx(curvature, rel=tolerance)
        assert score.scale_curvature[i].item() == pytest.approx(
            scale_curvature, rel=10 * tolerance, abs=1e-9
        )
        assert gradient[i].item() == pytest.approx(curvature, rel=10 * tolerance)
