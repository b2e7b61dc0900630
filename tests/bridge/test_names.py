import subprocess
import sys
from itertools import count, product

from hypothesis import given
from hypothesis import strategies as st

from prokf.bridge.names import Names, exact_id
from prokf.bridge.payloads import session_id
from prokf.cli import replay
from prokf.ids import check_id


def colliding(short_id):
    """Two names that share a 32-bit hash, and all else of their ids."""
    seen = {}
    for number in count():
        name = "x" * 130 + str(number)
        if (other := seen.setdefault(short_id(name), name)) != name:
            return other, name
    return None


def test_exact_ids_are_one_to_one():
    letters = [b"", b"/", b".", b"@", b"2E", b"40", b"_", b" ", b"\xff", b"\\xff", b"x" * 63]
    names = {b"".join(parts) for parts in product(letters, repeat=4)}
    for prefix in ("", "..", "p" * 64):
        assert len({check_id(exact_id(name, prefix)) for name in names}) == len(names)
    assert exact_id(b"van-17", "a.") == "a.van-17"


@given(st.binary(max_size=300))
def test_any_name_has_an_exact_id(name):
    assert check_id(exact_id(name, "")) != exact_id(name + b"/", "")


def test_two_names_with_one_hash():
    pair = colliding(session_id)
    for scheme, sessions in (("short", 1), ("exact", 2)):
        warnings = []
        names = Names("", scheme, session_id, warnings.append)
        assert len({names.session(name, name) for name in pair * 2}) == sessions
        assert ["--ids exact" in warning for warning in warnings] == [True] * (2 - sessions)


def test_replay(server, client, name, tmp_path):
    tracks = "a b", replay.session_id("a b")
    rows = [f"{track},2026-01-01T00:00:0{t},{t / 7}" for t in range(5) for track in tracks]
    (tmp_path / "two.csv").write_text("\n".join(["device,time,level", *rows]))
    for scheme, sessions in (("short", 1), ("exact", 2)):
        command = [sys.executable, "-m", "prokf", "replay", tmp_path / "two.csv", "--id", "device"]
        command += ["--url", server.url, "--prefix", name + scheme, "--ids", scheme]
        said = subprocess.run(command, capture_output=True, text=True).stderr
        assert len(client.sessions(name + scheme)) == sessions, said
        assert ("--ids exact" in said) == (sessions == 1)
