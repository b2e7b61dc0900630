import time

from prokf import waiting


def test_only_a_long_wait_is_named_and_by_its_innermost_stage(caplog, monkeypatch):
    with waiting.waiting("a quick job"):
        pass
    monkeypatch.setattr(waiting, "PATIENCE", 0.2)
    with waiting.waiting("filtering"), waiting.waiting("compiling"):
        while not caplog.messages:
            time.sleep(0.05)
        time.sleep(0.2)
    assert caplog.messages[-1:] == ["prokf: compiling..."]
    assert len(caplog.messages) == len(set(caplog.messages))
    assert "quick" not in caplog.text
