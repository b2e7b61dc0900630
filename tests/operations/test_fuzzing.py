"""Generated input finds no 500, and no refusal that changed anything."""

import json

import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance
from websockets.sync.client import connect

from prokf_client import Client
from tests.servers import Service
from tests.specs import cruise


@pytest.fixture(scope="module")
def target(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzzed")
    (folder / "spec.json").write_text(json.dumps(cruise("pro")))
    with Service(folder, "--warm", "spec.json", "--max-compiles-per-minute", 3) as service:
        yield service
    assert "Traceback" not in service.log(), service.log()


@pytest.fixture(scope="module")
def api(target):
    return schemathesis.openapi.from_url(f"{target.url}/openapi.json")


@pytest.fixture(scope="module")
def sdk(target):
    return Client(target.url)


def everything_stored(service):
    redis = service.redis
    return {key: redis.dump(key) for key in redis.keys("prokf:{*")}


def test_the_openapi_document(api, target, sdk):
    def call(case):
        if "ship-1" not in sdk.sessions("ship-1"):
            sdk.session("ship-1", cruise("pro"))
        given_id = (case.path_parameters or {}).get("id")
        if given_id is not None and case.method != "PUT" and len(str(given_id)) % 4:
            case.path_parameters["id"] = "ship-1"
        before = everything_stored(target)
        response = case.call(timeout=120)
        case.validate_response(response, checks=[not_a_server_error, response_schema_conformance])
        if response.status_code >= 400:
            assert everything_stored(target).items() <= before.items()  # less what has expired

    operations = [operation.ok() for operation in api.get_all_operations()]
    assert len(operations) > 15
    for operation in operations:
        cases = st.one_of([operation.as_strategy(generation_mode=mode) for mode in GenerationMode])
        settings(max_examples=30, suppress_health_check=list(HealthCheck))(given(cases)(call))()


NUMBERS = st.floats() | st.integers() | st.sampled_from([0, 1, 1e30, -1e30, 1e-300])
ANYTHING = st.recursive(
    st.none() | st.booleans() | NUMBERS | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["y", "t", "R", "observations", "spec", "session", "id"]),
            inner,
            max_size=3,
        )
    ),
    max_leaves=6,
)
OBSERVATIONS = st.fixed_dictionaries(
    {"y": st.lists(NUMBERS | st.none(), min_size=1, max_size=1) | ANYTHING},
    optional={"t": NUMBERS | st.text(max_size=5), "std": NUMBERS, "R": ANYTHING},
)


@pytest.mark.parametrize("is_fleet", [False, True])
def test_the_websocket_answers_every_message(target, sdk, name, is_fleet):
    session = sdk.session(name, cruise("pro", history=8))
    path = f"stream?prefix={name}" if is_fleet else f"sessions/{name}/stream"
    address = {"session": name} if is_fleet else {}
    messages = (
        OBSERVATIONS.map(address.__or__)
        | ANYTHING.filter(
            lambda value: not isinstance(value, list) and "observations" not in repr(value)
        )
    ).map(json.dumps)
    with connect(f"{target.ws_url}/v1/{path}") as socket:

        @settings(max_examples=300, suppress_health_check=list(HealthCheck))
        @given(
            messages | st.binary(max_size=8).filter(lambda data: not data.strip().startswith(b"["))
        )
        def exchange(message):
            before = session.export()
            socket.send(message)
            answer = json.loads(socket.recv(timeout=30))
            if "error" in answer:
                assert 400 <= answer["error"]["status"] < 500
                assert session.export() == before
            elif answer["status"] != "duplicate":
                assert answer["seq"] == before["entries"][-1]["seq"] + 1
                assert min(answer["cov"][0][0], answer["cov"][1][1]) >= 0

        exchange()
