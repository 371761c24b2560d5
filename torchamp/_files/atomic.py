"""The one way to write a file: in full and in one step, or not at all."""

import errno
import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any


class _Watched(io.FileIO):
    """A file that remembers a failed write, which some libraries drop or disguise."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            raise

    def fileno(self) -> int:
        # Given a descriptor, NumPy and Pillow write to it from C and overlook a full disk.
        raise io.UnsupportedOperation("fileno")


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield an empty file that takes the place of `path` if the block and all its writes succeed.

    Otherwise `path` stays as it was. A symbolic link is written through, and an existing file
    keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "Is a directory or a device; name a file", os.fspath(path))
    temporary, raw = target.with_name(f".torchamp-{secrets.token_hex(8)}"), None
    try:
        with io.BufferedRandom(raw := _Watched(os.fspath(temporary), "x+")) as file:
            yield file
            file.flush()
            os.fsync(io.FileIO.fileno(raw))
        if raw.failure:
            raise raw.failure
        with suppress(OSError):  # the file is new, or its file system has no permissions to set
            temporary.chmod(target.stat().st_mode & 0o777)
        temporary.replace(target)
    except Exception as error:
        if not isinstance(cause := getattr(raw, "failure", None) or error, OSError):
            raise
        reason = f"Could not be written, and is left as it was ({cause.strerror or cause})"
        raise OSError(cause.errno, reason, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
