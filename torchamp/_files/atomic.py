"""Replace a file in one step, so that nobody ever sees half of it."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary sibling of `path` that takes its place if the block succeeds.

    The temporary file exists, is empty and has the suffix of `path`. If the block raises, it is
    removed and `path` stays as it was. A symbolic link is written through. An existing file keeps
    its permissions, and a new one gets those of the umask, whatever the writer would have chosen.
    """
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Is a directory; name a file", os.fspath(path))
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "Is not a regular file", os.fspath(path))

    temporary = target.with_name(f".torchamp-{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        reason = f"Cannot create a file in {target.parent} ({error.strerror})"
        raise OSError(error.errno, reason, os.fspath(path)) from None

    try:
        default_mode = temporary.stat().st_mode
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # FAT and some network mounts have no permissions to set
            temporary.chmod((target.stat().st_mode if target.exists() else default_mode) & 0o777)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
