"""Process-wide JAX settings. Call `configure` before the first computation."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import jax
import platformdirs
from threadpoolctl import threadpool_limits

CACHE_BYTES = 512 * 2**20
"""The most disk that compiled kernels take: half for `executables`, half for JAX's own cache."""

# Compiles a whole loop as one function, several times faster than an operation at a time.
WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1048576"
SMALL_KERNEL_OPTIONS: dict[str, Any] = {
    # Halves the compile time.
    "xla_cpu_use_fusion_emitters": False,
    # A call into the matrix library would keep the loop around it from being compiled whole.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
UNOPTIMISED_OPTIONS: dict[str, Any] = {
    # A third of the compile time, for steps that take six times as long.
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}

_executables_dir: Path | None = None
_optimises = ContextVar("optimises", default=True)


def optimises() -> bool:
    """Return whether this thread runs optimised kernels."""
    return _optimises.get()


@contextmanager
def optimising(is_wanted: bool) -> Iterator[None]:
    """Set whether this thread runs optimised kernels. The others round a little differently."""
    token = _optimises.set(is_wanted)
    try:
        yield
    finally:
        _optimises.reset(token)


def executables_dir() -> Path | None:
    """Return the folder for compiled kernels, or None if `configure` was given no safe one."""
    return _executables_dir


def user_cache_dir() -> Path:
    return Path(os.environ.get("PROKF_CACHE_DIR") or platformdirs.user_cache_dir("prokf"))


def configure(cache_dir: Path | None, platforms: str = "cpu", *, limit_blas: bool = True) -> None:
    """Set JAX up for small kernels. Without a `cache_dir`, caching stays as it was."""
    global _executables_dir
    # Kernels are too small to gain from threads, and a pool of them can deadlock in LAPACK.
    os.environ.setdefault("PJRT_NPROC", "1")
    if limit_blas and "OPENBLAS_NUM_THREADS" not in os.environ:
        # The variable reaches only the copies of the library that have yet to load.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        threadpool_limits(1, "blas")
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {WHOLE_LOOPS}".strip()
    jax.config.update("jax_platforms", platforms)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if cache_dir is not None and _make_private(cache_dir):
        jax.config.update("jax_compilation_cache_dir", str(cache_dir))
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES // 2)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        kept = cache_dir.absolute() / "executables"
        _executables_dir = kept if _make_private(kept) else None


def _make_private(folder: Path) -> bool:
    """Create a folder, and return whether only this user can write to it.

    The cache holds machine code, so it is not used otherwise.
    """
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    return os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@cache
def _is_option_accepted(option: str, value: Any) -> bool:
    """Try a compiler option. Not every JAX knows each, and in XLA_FLAGS an unknown one aborts."""
    try:
        jax.jit(lambda x: x).lower(0.0).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(small: bool = True) -> dict[str, Any]:
    """Return the XLA options for a kernel, without those that this JAX does not know."""
    if not small:
        return {}
    wanted = SMALL_KERNEL_OPTIONS if optimises() else SMALL_KERNEL_OPTIONS | UNOPTIMISED_OPTIONS
    return {option: value for option, value in wanted.items() if _is_option_accepted(option, value)}
