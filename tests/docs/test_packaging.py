import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml

from tests.docs.test_manual import ROOT


@pytest.mark.parametrize(
    ("project", "packages"),
    [
        (".", ["service/prokf", "clients/python/prokf_client"]),
        ("clients/python", ["clients/python/prokf_client"]),
    ],
)
def test_a_wheel_carries_every_file(tmp_path, project, packages):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT / project, check=True, capture_output=True)
    carried = {
        name
        for name in zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
        if "dist-info" not in name
    }
    files = {
        path.relative_to((ROOT / p).parent) for p in packages for path in (ROOT / p).rglob("*.*")
    }
    assert set(map(Path, carried)) == {path for path in files if "__pycache__" not in path.parts}


def test_the_compose_file_is_valid_and_keeps_redis_private():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*command, ROOT / "compose.yaml"], check=True)
    assert "ports" not in yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]["redis"]
