"""How the kernels are compiled. setup.py runs this file alone, so it imports no other of ours."""

import zlib
from pathlib import Path

SOURCES = Path(__file__).with_name("csrc")
PRECISIONS = (32, 64)

# From the widest to the narrowest. The generic one is whatever the compiler assumes of the
# platform.
INSTRUCTION_SETS = {
    "avx512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma"],
    "avx2": ["-mavx2", "-mfma"],
    "generic": [],
}

# Fast-math would lose NaNs.
# Python's own flags come first, and their -fwrapv would keep the loops from being simplified.
_MATH = ("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv")
_FLAGS = ("-std=gnu11", "-O3", "-g0", "-fvisibility=hidden", "-Wall", "-Wextra", *_MATH)
# The user's CFLAGS reach the linker too. Each of these undoes one that would add code which makes
# the whole process flush denormals: -Ofast, -ffast-math and -funsafe-math-optimizations.
LINK_FLAGS = ["-O3", "-fno-fast-math", "-fno-unsafe-math-optimizations"]


def instruction_sets(platform: str) -> list[str]:
    """Those that are built for a platform, as `sysconfig.get_platform` names it."""
    return list(INSTRUCTION_SETS) if platform.endswith(("x86_64", "amd64")) else ["generic"]


def library_name(instructions: str, precision: int) -> str:
    return f"_{instructions}_float{precision}"


def flags(instructions: str, precision: int) -> list[str]:
    macros = [f"-DPRECISION={precision}", f"-DSOURCE_CHECKSUM={checksum()}"]
    return [*_FLAGS, *INSTRUCTION_SETS[instructions], *macros]


def checksum() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]"))))
