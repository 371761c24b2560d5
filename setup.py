"""Build the kernels, once for each precision and instruction set. pyproject.toml has the rest.

They are plain C libraries that ctypes loads, so they need neither Python's headers nor torch's.
Each is optional: where it cannot be compiled, the install goes on and torchamp runs in torch.
"""

import runpy
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("torchamp", "_kernels")
RECIPE = runpy.run_path(str(FOLDER / "recipe.py"))  # importing the package would need torch
# One wheel then serves every later Python. The free-threaded builds have no such ABI.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")

setup(
    ext_modules=[
        Extension(
            f"torchamp._kernels.{RECIPE['library_name'](instructions, precision)}",
            [(FOLDER / "csrc" / "kernels.c").as_posix()],
            depends=sorted(path.as_posix() for path in FOLDER.glob("csrc/*.h")),
            extra_compile_args=RECIPE["flags"](instructions, precision),
            extra_link_args=RECIPE["LINK_FLAGS"],
            libraries=["m"],
            optional=True,
            py_limited_api=STABLE_ABI,
        )
        for instructions in RECIPE["instruction_sets"](sysconfig.get_platform())
        for precision in RECIPE["PRECISIONS"]
    ],
    options={
        "bdist_wheel": {"py_limited_api": STABLE_ABI and "cp311"},
        "build_ext": {"force": True},
    },
)
