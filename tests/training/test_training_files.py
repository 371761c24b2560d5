"""Stacks and folders of pictures as training data."""

import numpy as np
import pytest
from PIL import Image

from torchamp._files import base
from torchamp.training import RecoveryData

PICTURES = np.random.default_rng(0).random((30, 3, 4, 6), np.float32)


def held_out(path, stack, **options):
    np.save(path := path / "x.npy", stack)
    return RecoveryData(signals=str(path), shape=[3, 4, 6], **options).test_signals(3)


def test_a_stack_may_have_its_colours_last(tmp_path):
    expected, last = held_out(tmp_path, PICTURES.reshape(30, -1)), np.moveaxis(PICTURES, 1, -1)
    assert held_out(tmp_path, PICTURES).equal(expected)
    assert held_out(tmp_path, last).equal(expected)
    assert held_out(tmp_path, np.moveaxis(last, 0, -1), layout="columns").equal(expected)


def test_a_stack_with_other_sides_is_not_scrambled(tmp_path):
    with pytest.raises(ValueError, match=r"are \(3, 6, 4\).*data.shape"):
        held_out(tmp_path, PICTURES.swapaxes(2, 3))


def test_the_pictures_of_a_folder_must_fit_in_memory_together(tmp_path, monkeypatch):
    for number in range(5):
        Image.new("RGB", (64, 64), (9, 80, number)).save(tmp_path / f"{number}.png")
    monkeypatch.setattr(base, "memory_limit", lambda: 4 * (4 * 3 * 64 * 64))
    with pytest.raises(ValueError, match=r"Reading it would take .* the limit"):
        RecoveryData(signals=str(tmp_path))
