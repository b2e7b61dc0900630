"""Asking for only some fields of an estimate."""

import pickle

import pytest

from prokf_client import AsyncClient, Estimate, InvalidError
from tests.specs import readings, walk


def test_an_estimate_has_the_fields_asked_for_and_no_others(client):
    whole, session = client.session(spec=walk()).observe(1, t=1), client.session(spec=walk())
    estimate = session.observe(1, t=1, fields=["mean", "geo", "started"])
    assert isinstance(estimate, Estimate)
    assert (estimate.mean, estimate.geo, estimate.started) == (whole.mean, None, True)
    assert pickle.loads(pickle.dumps(estimate)) == estimate != whole
    for name, needed in (("surprising",) * 2, ("restarted",) * 2, ("std", "cov")):
        with pytest.raises(AttributeError, match=f"without '{needed}'"):
            getattr(estimate, name)


def test_every_call_that_steps_takes_fields(client):
    session = client.session(spec=walk())
    estimates = [
        *session.observe_many(readings((1, 0), (2, 1)), fields=iter(["seq"])),
        session.predict(1, fields="seq"),
        session.update(2, fields="seq, t"),
        session.reset(fields=("seq",)),
    ]
    assert [estimate.seq for estimate in estimates] == [1, 2, 3, 4, 5]
    assert not any(hasattr(estimate, "mean") for estimate in estimates)
    assert not hasattr(session.observe(1, t=9, fields=[]), "seq")


@pytest.mark.parametrize("fields", [[], ["seq", "notice"]])
def test_a_fleet_keeps_its_errors(client, name, fields):
    ids, ys = [f"{name}-{k}" for k in range(3)], [[1], [1, 2], [3]]
    rows = [{"session": id, "y": y, "t": 1} for id, y in zip(ids, ys, strict=True)]
    first, refused, last = client.observe_fleet(rows, spec=walk(), fields=fields)
    assert (type(refused), refused.session) == (InvalidError, ids[1])
    assert [getattr(one, "seq", None) for one in (first, last)] == [1 if fields else None] * 2

    frame = {"session": ids, "y": ys, "t": [2] * 3}
    columns, errors = client.observe_columns(frame, spec=walk(), fields=fields)
    assert columns == ({"seq": [2, None, 2], "notice": [None] * 3} if fields else {})
    assert {index: error.session for index, error in errors.items()} == {1: ids[1]}


async def test_the_async_client_takes_fields(server, name):
    async with AsyncClient(server.url) as client:
        session, row = await client.session(name, walk()), {"session": name, "y": [1], "t": 1}
        estimates = [
            await session.observe(1, t=1, fields="seq"),
            *await session.observe_many([row], fields="seq"),
            *await client.observe_fleet([row], fields="seq"),
            await session.predict(1, fields="seq"),
            await session.update(1, fields="seq"),
            await session.reset(fields="seq"),
        ]
        frame = {key: [value] for key, value in row.items()}
        assert (await client.observe_columns(frame, fields="seq")).columns == {"seq": [7]}
    assert list(map(repr, estimates)) == [f"PartialEstimate({{'seq': {k}}})" for k in range(1, 7)]
