"""The examples, and every `python` and `sh` block of the manual, run against a real server.

Whatever follows `# →` in a block must be printed.
"""

import json
import os
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

from prokf.kernels.model import build_model
from prokf.limits import Limits
from prokf.record import FORMAT
from tests.servers import free_port

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run(command, server, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PROKF_URL": server.url, "PATH": path}
    # A page that starts a server of its own does so on port 8001.
    code = re.sub(r"\b8001\b", str(free_port()), str(command[-1]))
    command[-1] = code.replace("127.0.0.1:8000", f"127.0.0.1:{server.port}")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = subprocess.Popen(command, cwd=folder, env=env, start_new_session=True, **pipes)
    try:
        printed, errors = process.communicate(timeout=240)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
    assert process.returncode == 0, errors
    assert "urn:prokf:" not in printed
    for promised in re.findall(r"# → (.*)", code):
        assert promised in printed
    return printed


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], path


def test_the_architecture_page_names_only_code_that_exists():
    text, source = (ROOT / "docs/architecture.md").read_text(), ROOT / "service/prokf"
    for path in re.findall(r"`([\w/]+\.(?:py|lua))`", text):
        assert (source / path).exists() or (ROOT / path).exists(), path
    named = re.findall(r"`(?:\w+\.)?(\w+)`,?\s+in\s+`([\w/]+\.py)`", text)
    assert len(named) > 15
    for name, path in named:
        code = (source / path if (source / path).exists() else ROOT / path).read_text()
        assert re.search(rf"^\s*(class |def |async def )?{name}\b", code, re.MULTILINE), name


def test_upgrading_names_this_version_and_its_format():
    (version,) = {
        tomllib.loads((ROOT / project / "pyproject.toml").read_text())["project"]["version"]
        for project in (".", "clients/python")
    }
    assert f"| {version} | Format {FORMAT} |" in (ROOT / "docs/operating.md").read_text()


def test_every_limit_is_documented():
    text = (ROOT / "docs/operating.md").read_text()
    assert [name for name in vars(Limits()) if f"--max-{name.replace('_', '-')}`" not in text] == []
