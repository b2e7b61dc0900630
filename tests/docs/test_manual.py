"""The examples, and every `python` and `sh` block of the manual, run against a real server."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from prokf.kernels.model import build_model
from prokf.limits import Limits

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run(command, server, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PROKF_URL": server.url, "PATH": path}
    command[-1] = str(command[-1]).replace("http://127.0.0.1:8000", server.url)
    result = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "urn:prokf:" not in result.stdout
    return result.stdout


@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("gps_fleet", r"van-0: .* \d\.\d m off \(its last fix was a surprise\)"),
        ("radar_lidar", r"smoothed: median error 0\.0"),
        ("delivery_van", r"exit yard\n.*enter shop\n.*exit shop\n.*enter yard\ndrove 2[12]\d\d m"),
        ("fuel_tank", r"jump of \+1[45]\d L\n.*jump of -2\d L\n$"),
        ("tunnel", r"fix: \d m off(?s:.*)scale 1\.0[34]"),
        ("battery", r"capacity 2\.[12]\d"),
    ],
)
def test_examples(server, tmp_path, example, expected):
    assert re.search(
        expected, run([sys.executable, ROOT / f"examples/{example}.py"], server, tmp_path)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(server, tmp_path, page):
    for language, command in (("sh", ["sh", "-ec"]), ("python", [sys.executable, "-c"])):
        if code := "\n".join(blocks(page, language)):
            run([*command, code], server, tmp_path)
    for value in map(json.loads, blocks(page, "json")):
        if "motion" in value:
            build_model(value)
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


def test_every_limit_is_documented():
    text = (ROOT / "docs/operating.md").read_text()
    assert [name for name in vars(Limits()) if f"--max-{name.replace('_', '-')}`" not in text] == []
