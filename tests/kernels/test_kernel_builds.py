"""The C compiles without warnings, and its tests pass under the sanitisers and at any width."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from torchamp._kernels import recipe

pytestmark = pytest.mark.slow
MATCH = Path(__file__).with_name("test_kernels_match_torch.py")
PLATFORM = sysconfig.get_platform()
SANITISERS = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def build(compiler, instructions, folder, *extra):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    for precision in recipe.PRECISIONS:
        target = folder / f"{recipe.library_name(instructions, precision)}.so"
        flags = *recipe.flags(instructions, precision), "-Werror", "-fPIC", "-shared", *extra
        command = [compiler, *flags, recipe.SOURCES / "kernels.c", "-o", target, "-lm"]
        subprocess.run(command, check=True)


def run_tests(folder, **environment):
    environment = os.environ | environment | {"KERNELS_UNDER_TEST": str(folder)}
    command = [sys.executable, "-m", "pytest", "-qxs", MATCH, "-k", "not whole_recoveries"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert " passed" in done.stdout


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("instructions", recipe.instruction_sets(PLATFORM))
def test_there_are_no_warnings(compiler, instructions, tmp_path):
    build(compiler, instructions, tmp_path)


def test_there_are_no_warnings_for_arm(tmp_path):
    build("aarch64-linux-gnu-gcc", "generic", tmp_path)


@pytest.mark.skipif(not PLATFORM.startswith("linux"), reason="preloads the sanitiser")
def test_the_sanitisers_find_nothing(tmp_path):
    build("gcc", "generic", tmp_path, *SANITISERS)
    names = "libasan.so", "libstdc++.so"  # the first must find the second's exceptions at once
    paths = [subprocess.check_output(["gcc", f"-print-file-name={n}"], text=True) for n in names]
    run_tests(tmp_path, LD_PRELOAD=" ".join(map(str.strip, paths)), ASAN_OPTIONS="detect_leaks=0")


def test_vectors_as_wide_as_those_of_avx_512_are_right_on_any_processor(tmp_path):
    build("gcc", "generic", tmp_path, "-O1", "-DVECTOR_BYTES=64", "-Wno-psabi")
    run_tests(tmp_path)


@pytest.mark.parametrize("flag", ["-Ofast", "-ffast-math", "-funsafe-math-optimizations"])
def test_a_users_fast_math_does_not_make_the_process_flush_denormals(flag, tmp_path):
    """The code that does so comes from the linker, whatever the library holds."""
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    (source := tmp_path / "empty.c").write_text("int nothing;")
    library = tmp_path / "empty.so"
    subprocess.run(["gcc", flag, "-shared", source, "-o", library, *recipe.LINK_FLAGS], check=True)
    script = "import ctypes, sys; ctypes.CDLL(sys.argv[1]); print(sys.float_info.min / 2)"
    printed = subprocess.check_output([sys.executable, "-c", script, library])
    assert float(printed) == 2.0**-1023
