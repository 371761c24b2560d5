"""What was written against a release, or saved with one, still works. These tests stay for good."""

import json
import os
import shutil
from itertools import product
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file

import torchamp
from releases import record
from torchamp.cli import main

RELEASES = sorted((Path(__file__).parents[1] / "data").glob("release-*"))


def promised(release, section):
    return json.loads((release / "promises.json").read_text())[section]


def each(section):
    cases = [(release, name) for release in RELEASES for name in promised(release, section)]
    return pytest.mark.parametrize(("release", "name"), cases, ids=lambda v: getattr(v, "name", v))


every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@each("state_dict")
def test_a_saved_network_gives_the_same_answer(release, name):
    path = release / f"{name}.safetensors"
    network = torchamp.load(path if path.exists() else name)
    keys = [key for key in network.state_dict() if not key.endswith(".starting_damping")]
    assert keys == promised(release, "state_dict")[name]
    expected = {
        key.removeprefix(f"{name}/"): value
        for key, value in load_file(release / "outputs.safetensors").items()
        if key.startswith(f"{name}/")
    }
    y, A = expected.pop("y"), expected.pop("A")
    if A.ndim == 3:
        y, A = torch.view_as_complex(y), torch.view_as_complex(A)
    got = record.outputs(network(y, A))
    # The probabilities of symbols were too sure, so only their decisions have to stay.
    for fields, name in product(
        (got, expected), ("prior.probabilities", "prior.log_probabilities")
    ):
        fields.update({name: fields[name].argmax(-1)} if name in fields else {})
    torch.testing.assert_close({field: got[field] for field in expected}, expected)


@every_release
def test_every_call_still_means_the_same(release):
    present = record.interface()
    for name, old in promised(release, "interface").items():
        new = present[name]
        positional = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, name
        assert [parameter for parameter in old if parameter not in new] == [], name
        required = [p for p in new if p[2] is None and not p[1].startswith("VAR")]
        assert [parameter for parameter in required if parameter not in old] == [], name


@every_release
def test_every_flag_is_still_there(release):
    assert set(promised(release, "flags")) <= set(record.flags())


@every_release
def test_a_result_file_keeps_its_fields(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert promised(release, "result").items() <= record.result_fields().items()


@every_release
def test_an_unfinished_run_resumes_to_the_same_weights(release, tmp_path, monkeypatch):
    shutil.copytree(release / "run", tmp_path / "run")
    monkeypatch.chdir(tmp_path)
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 8
    with mock.patch.dict(os.environ), torch.random.fork_rng():  # Lightning seeds both
        assert main(["fit", "--config", "run/config.yaml", "--ckpt_path", "last"]) == 0
    resumed, whole = torchamp.load("run"), torchamp.load(release / "finished-run.safetensors")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=2e-3, rtol=0)
