import os
from pathlib import Path
from uuid import uuid4

import httpx
import pytest
from hypothesis import settings

from prokf.kernels import runtime
from prokf_client import Client
from tests.servers import KERNEL_CACHE, Service

os.environ["PROKF_CACHE_DIR"] = str(KERNEL_CACHE)
runtime.configure(KERNEL_CACHE)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("PROKF_DATA") or Path(__file__).parents[2] / "shared" / "data")


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip("the public recordings are absent; set PROKF_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One service with its embedded Valkey. Tests that share it use ids of their own."""
    with Service(tmp_path_factory.mktemp("server"), "--max-compiles-per-minute", 1000) as service:
        yield service
    assert "Traceback" not in service.log(), service.log()


@pytest.fixture(scope="session")
def http(server):
    with httpx.Client(base_url=server.url, timeout=120) as client:
        yield client


@pytest.fixture(scope="session")
def client(server):
    with Client(server.url) as sdk:
        yield sdk


@pytest.fixture
def name():
    """A session id or prefix that no other test uses."""
    return uuid4().hex[:12]
