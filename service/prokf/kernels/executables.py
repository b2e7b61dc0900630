"""A disk cache of compiled kernels, in which one is found without tracing it.

JAX's own cache must trace a function to look it up, which is most of a warm start. Here an
executable is stored under the digest of its traced program. A small file points to it, stored under
the digest of its recipe: the function, its arguments and prokf's source. So after a change to the
source, a kernel is traced once more, and compiled again only if it has changed.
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
"""The least room that a file is taken to use on disk."""
CHECKSUM_BYTES = 32


class Folder:
    """A folder of checksummed files, which drops the least recently used when it is full.

    A file is read whole or not at all, and any number of processes may share the folder. One that
    cannot be used acts as an empty one.
    """

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._path = path
        self._max_bytes = max_bytes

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
        room = self._max_bytes
        for _, size, path in sorted(files, reverse=True):
            room -= size
            if room < 0:
                path.unlink(missing_ok=True)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def compiled(function: Callable[[Array], Array], example: np.ndarray, is_small: bool) -> Compiled:
    """Compile `function` for arrays like `example`, or load it from disk.

    It is kept on disk if `fingerprint.describe` can read it: a function of prokf's, or a `partial`
    of one over frozen dataclasses and plain data. Any other is left to JAX's own cache.
    """
    path = runtime.executables_dir()
    if path is None or not _can_store() or not fingerprint.is_describable(function):
        with waiting("compiling the filter"):
            return jax.jit(function).lower(example).compile(runtime.compiler_options(is_small))

    folder = Folder(path, runtime.CACHE_BYTES // 2)
    effort = is_small, runtime.optimises()
    recipe = fingerprint.of_recipe(function, example.shape, example.dtype, effort)
    pointer = folder.read(recipe) if recipe else None
    if pointer and (executable := _load(folder, pointer.decode())):
        return executable

    # JAX's cache tells programs apart by name too, and holds none with this one.
    def kept_by_prokf(array: Array) -> Array:
        return function(array)

    with waiting("compiling the filter, which is kept for next time"):
        lowered = jax.jit(kept_by_prokf).lower(example)
        options = runtime.compiler_options(is_small)
        text = lowered.as_text()
        program = fingerprint.of_program(text, options)
        executable = _load(folder, program) or _compile_and_store(folder, program, lowered, options)
    # A program that calls LAPACK gets no pointer, so that it is always traced: tracing is what
    # loads LAPACK, and without it the call would crash the process.
    if recipe and "custom_call" not in text:
        folder.write(recipe, program.encode())
    return executable


def _can_store() -> bool:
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
