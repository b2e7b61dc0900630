"""The settings that `prokf serve` passes to each worker process."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from prokf.limits import Limits


@dataclass(frozen=True)
class Settings:
    redis_url: str = field(repr=False)
    write_keys: tuple[str, ...] = field(default=(), repr=False)
    read_keys: tuple[str, ...] = field(default=(), repr=False)
    key_file: Path | None = None
    is_loopback: bool = True
    """Whether the server listens on a loopback address, which only this machine can reach."""
    allowed_hosts: tuple[str, ...] = ()
    """Further `Host` names that a server without keys answers to."""
    cors_origins: tuple[str, ...] = ()
    cache_dir: Path | None = None
    """The folder in which compiled kernels are kept."""
    device: str = "cpu"
    warm_specs: tuple[Any, ...] = ()
    """The specs whose kernels are compiled at start. If empty, the usual ones are."""
    limits: Limits = field(default_factory=Limits)
    log_level: str = "info"
    access_log: bool = False
    root_path: str = ""
    """The path under which a proxy serves the API."""
    map_tiles: str = ""
    """The URL of the viewer's map tiles, with {z}, {x} and {y}, or empty for no base map."""
    map_attribution: str = ""
