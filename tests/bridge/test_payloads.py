import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prokf.bridge.broker import Address, Message
from prokf.bridge.payloads import BadPayload, Ignored, Mapper, session_id
from prokf.errors import Invalid
from prokf.ids import ID_PATTERN
from prokf_client import InvalidError
from prokf_client._encoding import encode
from prokf_client._frames import to_columns
from tests.bridge.brokers import as_bytes


def observe(payload, receipt=1, sent_at=None, **flags):
    return Mapper(**flags).observation(Message("a.b", as_bytes(payload), receipt, sent_at))[0]


@pytest.mark.parametrize(
    ("payload", "flags", "expected"),
    [
        (b" 21.5\r\n", {}, {"y": [21.5], "session": "a.b"}),
        (b"\xef\xbb\xbf[1, null]", {}, {"y": [1, None]}),
        ({"y": 2, "t": 5, "id": 7, "battery": 9}, {}, {"y": [2], "t": 5, "id": 7}),
        ({"p": {"c": [1, "50.5"]}}, {"y": ["p.c.1", "p.c.0"]}, {"y": [50.5, 1]}),
        ({"p": [1, 2], "at": "1700000000"}, {"y": ["p"], "t": "at"}, {"y": [1, 2], "t": 1.7e9}),
        ({"a": 1}, {"y": ["a", "b?"], "std": "acc?"}, {"y": [1, None], "std": None}),
        ({"a": 1, "acc": 0}, {"y": ["a"], "std": "acc"}, {"std": None}),
        ({"y": 1, "mmsi": 235}, {"session": "mmsi", "prefix": "ship-"}, {"session": "ship-235"}),
        (
            {"v": 1, "load": {"amps": "2"}, "c": 20},
            {"y": ["v"], "params": ["load.amps", "heat=c", "age?"]},
            {"params": {"amps": 2, "heat": 20}},
        ),
        ({"v": 1, "a": 2, "b": 3}, {"y": ["v"], "H": ["a", "b"]}, {"H": [[2, 3]]}),
        ({"v": 1, "h": [2, 3]}, {"y": ["v"], "H": ["h"]}, {"H": [[2, 3]]}),
        ({"v": 1, "h": [[2], [3]]}, {"y": ["v"], "H": ["h"]}, {"H": [[2], [3]]}),
        ({"v": 1, "h": [[2], [3]]}, {"y": ["v"], "H": ["h.1", "h.0"]}, {"H": [[3], [2]]}),
        ({"v": 1}, {"y": ["v"], "H": ["h?"], "params": ["a?"]}, {"H": None, "params": None}),
        ({"y": 1, "H": [[2]], "params": {"a": 3}}, {}, {"H": [[2]], "params": {"a": 3}}),
    ],
)
def test_fields(payload, flags, expected):
    assert observe(payload, **flags).items() >= expected.items()


@pytest.mark.parametrize(
    ("payload", "flags", "why"),
    [
        (b"", {}, "empty"),
        (b"unavailable", {}, "not JSON"),
        (b"\xff\x00", {}, "not JSON"),
        pytest.param(b"1" + b" " * 2**20, {}, "over", id="large"),
        (True, {}, "expected a number"),
        ("nan", {}, "expected a number"),
        ({"lat": 1}, {}, "--y"),
        ({"lat": 1}, {"y": ["lat", "lon"]}, "no field 'lon'"),
        (5, {"y": ["lat"]}, "no field 'lat'"),
        ({"y": 1, "at": None}, {"t": "at"}, "at: got null"),
        ({"y": 1, "who": {}}, {"session": "who"}, "session: got"),
        ({"y": 1, "a": {}}, {"params": ["a"]}, "a: got {}, expected a number"),
        ({"y": 1, "h": [[[[[1]]]]]}, {"H": ["h"]}, "h: got nesting"),
    ],
)
def test_bad_payloads(payload, flags, why):
    with pytest.raises(BadPayload, match=why):
        observe(payload, **flags)


FIELDS = st.sampled_from(
    ["y", "t", "id", "sensor", "std", "R", "u", "at", "params", "H", "session"]
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("1.e-x²\0", max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(FIELDS, inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=300)
@given(st.dictionaries(FIELDS, JSON, max_size=3))
def test_any_payload_is_sent_or_refused_with_a_reason(fields):
    named = {"y": ["y"], "t": "t?", "std": "std?", "session": "session?"}
    for flags in ({}, named | {"params": ["params?"], "H": ["H?", "R?"]}, named | {"H": ["H?"]}):
        with suppress(BadPayload, InvalidError):
            row = observe({"y": 1} | fields, **flags)
            assert encode(to_columns({name: [value] for name, value in row.items()}, {}))


def test_a_device_may_mean_something_else_by_params_and_h():
    assert observe({"y": 1, "H": 55, "params": "eco"}).keys() == {"y", "session", "id"}
    assert "params" not in observe({"y": 1, "params": {"mode": 1}}, inputs=())


def test_an_estimate_is_no_reading():
    with pytest.raises(Ignored):
        observe({"session": "a", "seq": 1, "mean": [1], "status": "applied", "y": [1]})


def test_an_id_tells_readings_apart_and_not_deliveries():
    timed = {"y": 1, "z": 2, "t": 5}
    assert (
        observe(timed, 1)["id"] == observe(timed, 2)["id"] != observe(timed, y=["z"], t="t")["id"]
    )
    assert observe(1, 1)["id"] == observe(1, 1)["id"] != observe(1, 2)["id"]
    assert observe(1, sent_at=86400.5)["t"] == "1970-01-02T00:00:00.500000+00:00"


def test_any_name_becomes_an_id_of_its_own():
    names = ["a b", "a_b", "a+b", "Küche", "Köche", "..", "x" * 128, "x" * 129, "x" * 130]
    ids = list(map(session_id, names))
    assert len(set(ids)) == len(names) and all(re.fullmatch(ID_PATTERN, id) for id in ids)
    assert (ids[1], ids[6]) == (names[1], names[6])


def test_addresses():
    assert str(Address.parse("kafka://a,[::1]:1")) == "a:9092,[::1]:1"
    address = Address.parse("mqtts://me:p%40ss@host")
    assert (address.hosts, address.password) == ((("host", 8883),), "p@ss")
    for url in ("host:1883", "http://host", "mqtt://", "mqtt://a,b", "mqtt://me:secret@a:x"):
        with pytest.raises(Invalid, match="expected mqtt://") as refusal:
            Address.parse(url)
        assert "secret" not in str(refusal.value)
