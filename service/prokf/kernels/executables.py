"""Compiled kernels on disk, found without tracing.

JAX's own cache must trace a function to look it up, which is most of a warm start. Here an
executable is stored under the digest of its traced program, and a small file under the digest of
its recipe points to it. So after a change to the source, a kernel is traced once more, and compiled
again only if it has changed.
"""

import hashlib
import math
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax._src import config as jax_settings
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from prokf.kernels import fingerprint, runtime
from prokf.waiting import waiting

BLOCK_BYTES = 4096
CHECKSUM_BYTES = 32


class Folder:
    """Files that are whole or absent, of which the least recently used go when it is full.

    Any number of processes may share it. A folder that cannot be used acts as an empty one.
    """

    def __init__(self, path: Path, most_bytes: int) -> None:
        self._path, self._most_bytes = path, most_bytes

    def read(self, name: str) -> bytes | None:
        try:
            stored = (self._path / name).read_bytes()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(self._path / name)
        content = stored[CHECKSUM_BYTES:]
        return content if stored[:CHECKSUM_BYTES] == _checksum(name, content) else None

    def write(self, name: str, content: bytes) -> None:
        with suppress(OSError):
            handle, draft = tempfile.mkstemp(dir=self._path)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(name, content) + content)
                os.replace(draft, self._path / name)
            finally:
                Path(draft).unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        files = []
        for path in self._path.iterdir():
            with suppress(FileNotFoundError):
                status = path.stat()
                files.append((status.st_mtime_ns, max(status.st_size, BLOCK_BYTES), path))
        room = self._most_bytes
        for _, size, path in sorted(files, reverse=True):
            if (room := room - size) < 0:
                path.unlink(missing_ok=True)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def compiled(function: Callable[[Array], Array], example: np.ndarray, is_small: bool) -> Compiled:
    """`function`, compiled for arrays like `example`.

    It is kept on disk if `fingerprint.describe` can read it: a function of prokf's, or a `partial`
    of one over frozen dataclasses and plain data. Any other is left to JAX's own cache.
    """
    path = runtime.executables_dir()
    if path is None or not _can_keep() or not fingerprint.is_describable(function):
        with waiting("compiling the filter"):
            return jax.jit(function).lower(example).compile(runtime.compiler_options(is_small))

    folder = Folder(path, runtime.CACHE_BYTES // 2)
    effort = is_small, runtime.optimises()
    recipe = fingerprint.of_recipe(function, example.shape, example.dtype, effort)
    known = folder.read(recipe) if recipe else None
    if known and (executable := _load(folder, known.decode())):
        return executable

    # JAX's cache tells programs apart by name too, and holds none with this one.
    def kept_by_prokf(array: Array) -> Array:
        return function(array)

    with waiting("compiling the filter, which is kept for next time"):
        lowered, options = jax.jit(kept_by_prokf).lower(example), runtime.compiler_options(is_small)
        text = lowered.as_text()
        program = fingerprint.of_program(text, options)
        executable = _load(folder, program) or _compile_and_store(folder, program, lowered, options)
    # It is tracing that loads LAPACK, and a call into it would crash a process that had not.
    if recipe and "custom_call" not in text:
        folder.write(recipe, program.encode())
    return executable


def _can_keep() -> bool:
    is_one_cpu = [device.platform for device in jax.devices()] == ["cpu"]
    return is_one_cpu and hasattr(jax_settings, "persistent_cache_min_compile_time_secs")


def _load(folder: Folder, program: str) -> Compiled | None:
    if (stored := folder.read(program)) is None:
        return None
    try:
        return serialize_executable.deserialize_and_load(*pickle.loads(stored))
    except Exception:  # JAX names no errors here, and whatever it was, compiling mends it
        return None


def _compile_and_store(
    folder: Folder, program: str, lowered: Lowered, options: dict[str, Any]
) -> Compiled:
    # Kept out of JAX's cache, since an executable that it has loaded serialises without its code.
    # The public setting would reach other threads too.
    with jax_settings.persistent_cache_min_compile_time_secs(math.inf):
        executable = lowered.compile(options)
    with suppress(Exception):  # not every program can be serialised, and it runs all the same
        folder.write(program, pickle.dumps(serialize_executable.serialize(executable)))
    return executable
