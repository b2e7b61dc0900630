"""`prokf key`, and what a worker makes of its file."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from structlog.testing import capture_logs

from prokf.cli.main import main
from prokf.errors import Unauthorized
from prokf.keys import file
from prokf.keys.ring import KeyRing


@pytest.fixture
def path(tmp_path):
    return tmp_path / "keys.json"


def test_making_and_revoking(path, capsys):
    flags = "--prefix a: --read-only --expires 2999-01-01T02:00+02:00 --rate 2.5 --max-sessions 0"
    assert main(["key", "acme", "--keys", str(path), *flags.split()]) == 0
    (secret,) = capsys.readouterr().out.splitlines()
    assert secret[-30:] not in path.read_text()
    assert path.stat().st_mode & 0o777 == 0o600
    key = KeyRing((), (), path).find(secret.encode()).key
    assert key == file.Key("acme", key.sha256, "a:", True, datetime(2999, 1, 1, tzinfo=UTC), 2.5, 0)

    path.chmod(0o640)
    capsys.readouterr()
    assert main(["key", "acme", "--keys", str(path), "--revoke"]) == 0
    assert (capsys.readouterr().out, path.stat().st_mode & 0o777) == ("", 0o640)
    emptied = KeyRing((), (), path)
    assert emptied.has_keys
    with pytest.raises(Unauthorized):
        emptied.find(secret.encode())


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["acme"], "--revoke it"),
        (["other", "--revoke"], "no key named"),
        (["acme", "--revoke", "--max-sessions", "0"], "--max-sessions"),
        (["two words"], "NAME"),
        (["other", "--prefix", ""], "--prefix"),
        (["other", "--prefix", "a" * 97], "--prefix"),
        (["other", "--keys", __file__ + "/keys.json"], "cannot write"),
    ],
)
def test_a_refused_command_changes_nothing(path, capsys, words, named):
    file.add(path, "acme")
    before = path.read_bytes()
    assert main(["key", "--keys", str(path), *words]) == 2
    printed = capsys.readouterr()
    assert (printed.out, named in printed.err, path.read_bytes()) == ("", True, before)


def test_commands_at_once_lose_no_key(path):
    with ThreadPoolExecutor(8) as pool:
        secrets = list(pool.map(lambda k: file.add(path, f"key-{k}"), range(16)))
    ring = KeyRing((), (), path)
    assert len({ring.find(secret.encode()).name for secret in secrets}) == 16


@pytest.mark.parametrize(
    "damage",
    [
        lambda good: None,
        lambda good: b"",
        lambda good: good[: good.index(b"},") + 1],
        lambda good: good.replace(b'"prefix"', b'"prefx"'),
        lambda good: good.replace(b'"zeta"', b'"acme"'),
        lambda good: good.replace(b"zeta", b"\xff"),
    ],
)
def test_a_damaged_file_keeps_the_last_good_keys(path, damage):
    secret, _ = file.add(path, "acme", prefix="a:").encode(), file.add(path, "zeta")
    ring, good = KeyRing((), (), path), path.read_bytes()
    account = ring.find(secret)
    path.unlink()
    if (damaged := damage(good)) is not None:
        path.write_bytes(damaged)
    with capture_logs() as logs:
        ring.reload()
        ring.reload()
    assert [line["log_level"] for line in logs] == ["error"]
    assert ring.find(secret) is account

    path.write_bytes(good)
    later = file.add(path, "later")
    ring.reload()
    assert (ring.find(later.encode()).name, ring.find(secret)) == ("later", account)
