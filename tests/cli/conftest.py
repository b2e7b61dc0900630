import pytest

from prokf.cli.main import main
from tests.tables.support import CLEAN


@pytest.fixture
def prokf(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ships.csv").write_text(CLEAN)

    def run(*words, status=0):
        assert main(list(map(str, words))) == status, capsys.readouterr().err
        out, run.err = capsys.readouterr()
        return out

    return run
