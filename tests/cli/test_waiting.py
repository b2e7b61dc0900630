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


def test_the_outermost_stage_is_not_named_after_an_inner_one(caplog, monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", 0.2)
    with waiting.waiting("loading"):
        with waiting.waiting("compiling"):
            while not caplog.messages:
                time.sleep(0.05)
        told = list(caplog.messages)
        time.sleep(0.3)
    assert caplog.messages == told
