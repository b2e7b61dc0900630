"""What a worker is started with."""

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
    allowed_hosts: tuple[str, ...] = ()
    cors_origins: tuple[str, ...] = ()
    cache_dir: Path | None = None
    device: str = "cpu"
    warm_specs: tuple[Any, ...] = ()
    limits: Limits = field(default_factory=Limits)
    log_level: str = "info"
    access_log: bool = False
    root_path: str = ""
    """The path under which a proxy serves the API."""
    map_tiles: str = ""
    """A URL with {z}, {x} and {y}, or empty for no base map."""
    map_attribution: str = ""
