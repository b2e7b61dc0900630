"""The README's reply and its `console` commands. `test_manual.py` runs its other blocks."""

import json
import os
import re
import subprocess

import httpx
import numpy as np
import pytest
import yaml

from tests.docs.test_manual import ROOT, blocks, run
from tests.servers import KERNEL_CACHE, Process

README = ROOT / "README.md"


def last_reply(script, server, folder, session):
    return json.loads(run(["sh", "-ec", script.replace("water-tank", session)], server, folder))


def test_the_curl_session_gets_the_reply_that_is_shown(server, tmp_path, name):
    (script,), (shown,) = blocks(README, "sh"), map(json.loads, blocks(README, "json"))
    reply = last_reply(script, server, tmp_path, name)
    assert reply.keys() == shown.keys()
    for field, value in (shown | {"session": name}).items():
        if isinstance(value, str | bool):
            assert reply[field] == value
        else:
            np.testing.assert_allclose(reply[field], value, rtol=2e-4)

    kalman = script.replace('{"motion"', '{"method": "kf", "motion"')
    (jumped_to,) = last_reply(kalman, server, tmp_path, f"{name}-kf")["mean"]
    assert f"would have jumped to {jumped_to:.0f}." in README.read_text()


class MakeRun(Process):
    def __init__(self, folder):
        super().__init__(folder)
        self.command = ["make", "--directory", ROOT, "--assume-old", "install", "run"]
        settings = {"PORT": self.port, "DATA_DIR": folder / "data", "CACHE_DIR": KERNEL_CACHE}
        self.env = os.environ | {f"PROKF_{key}": str(value) for key, value in settings.items()}

    def is_ready(self):
        return '"event": "warm"' in self.log()


@pytest.mark.skipif(not (ROOT / ".venv/bin/prokf").exists(), reason="make has installed nothing")
def test_make_run_serves_the_viewer(tmp_path):
    with MakeRun(tmp_path) as make:
        assert "<title>prokf" in httpx.get(f"http://127.0.0.1:{make.port}").text


@pytest.mark.parametrize(
    "target", sorted(set(re.findall(r"(?:\$ |`)make (\w+)", README.read_text())))
)
def test_make_has_each_target(target):
    plan = subprocess.run(["make", "--dry-run", target], cwd=ROOT, capture_output=True, text=True)
    assert plan.returncode == 0 and ".venv/bin/" in plan.stdout, plan.stderr


def test_the_docker_commands_set_all_that_compose_requires():
    """No Docker engine is assumed, so the last command is not run."""
    *exports, compose = (
        line.removeprefix("$ ") for line in blocks(README, "console")[1].splitlines()
    )
    printed = subprocess.check_output(
        ["sh", "-ec", "\n".join([*exports, "env"])], env={}, text=True
    )
    given = dict(line.split("=", 1) for line in printed.splitlines())
    compose_file = (ROOT / "compose.yaml").read_text()
    (required,) = set(re.findall(r"\$\{(\w+):\?", compose_file))
    assert len(given[required]) == 48
    assert compose == "docker compose up --build"
    assert (
        ROOT / yaml.safe_load(compose_file)["services"]["prokf"]["build"]["dockerfile"]
    ).exists()
