"""Feed a server from an MQTT or Kafka broker, and publish the estimates back."""

import argparse
import gc
import hashlib
import json
import re
import signal
from contextlib import ExitStack, closing
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any

from prokf.bridge.names import SCHEMES
from prokf.cli.options import add_option, add_server_options, comma_list, one_of, within
from prokf.errors import Invalid

if TYPE_CHECKING:
    from prokf.bridge.broker import Broker
    from prokf.bridge.outbox import Topics
    from prokf.bridge.payloads import Mapper
    from prokf.bridge.tally import Tally

REQUEST_SECONDS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A FIELD is a dotted path into a JSON payload; with ? at its end it may be absent. "
        "PROKF_BROKER_USERNAME, _PASSWORD, _CA, _CERT and _KEY are for the broker, and "
        "PROKF_API_KEY is for the server."
    )
    add = parser.add_argument
    add("broker", help="mqtt://HOST:PORT or kafka://HOST:PORT; mqtts:// or kafkas:// for TLS")
    add("--topic", action="append", required=True, help="what to read; may be repeated")
    add("--spec", metavar="FILE", help="creates the sessions that are missing")
    add_server_options(parser)
    add(
        "--y",
        type=comma_list,
        default=(),
        metavar="FIELD,…",
        help="the reading; by default the payload is a number or an observation",
    )
    add(
        "--t", metavar="FIELD", help="its time; by default Kafka's timestamp, or the server's clock"
    )
    add("--std", metavar="FIELD", help="its accuracy")
    several: dict[str, Any] = {"type": comma_list, "default": ()}
    add("--params", **several, metavar="NAME=FIELD,…", help="its values for the sensor's params")
    add("--H", **several, metavar="FIELD,…", help="its H: a matrix, rows, or one row's numbers")
    add("--session", metavar="FIELD", help="its session; by default Kafka's key, or the MQTT topic")
    add("--sensor", metavar="NAME", help="its sensor, where the spec has several")
    add("--prefix", default="", help="goes before each session's id")
    add("--ids", **one_of(*SCHEMES), default="short", help="exact never gives two names one id")
    add("--publish", metavar="TOPIC", help="where estimates go; {session} is replaced")
    add("--events", metavar="TOPIC", help="where their events go; {session} is replaced")
    add("--dead-letters", metavar="TOPIC", help="where skipped messages go, with the reason")
    add(
        "--group",
        metavar="NAME",
        help="Kafka's group or the MQTT client id; default: from the flags",
    )
    add("--mqtt-version", **one_of("5", "3.1.1"), default="5", help="default 5")
    add_option(parser, "--kafka-options", metavar="KEY=VALUE;…", help="settings of librdkafka")
    add_option(parser, "--metrics-port", **within(int, 1, 65535), help="for /metrics and /healthz")
    add_option(parser, "--metrics-host", default="127.0.0.1", metavar="HOST", help="their address")


def run(arguments: argparse.Namespace) -> int:
    from prokf.api.logs import configure_logs
    from prokf.bridge.monitor import Monitor, serving
    from prokf.bridge.outbox import Outbox, Topics
    from prokf.bridge.probation import Probation, check_sensor
    from prokf.bridge.relay import Relay
    from prokf.bridge.sender import Sender
    from prokf.bridge.tally import Tally
    from prokf_client import Client

    configure_logs("info")
    # A batch is many small objects, none in a cycle, which the collector would keep walking.
    gc.set_threshold(100_000)
    spec, tally, stopping = _read_spec(arguments.spec), Tally(), Event()
    check_sensor(spec, arguments.sensor, bool(arguments.y))
    mapper = _mapper(arguments, spec)
    topics = Topics(arguments.publish, arguments.events, arguments.dead_letters)

    def stop(number: int, _: Any) -> None:
        """Finish the batch in hand; a second signal does not wait for that."""
        stopping.set()
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    with ExitStack() as stack:
        enter = stack.enter_context
        client = enter(Client(arguments.url, timeout=REQUEST_SECONDS, retry_for=0))
        broker = enter(closing(_open_broker(arguments, topics, tally, stopping)))
        sender = enter(closing(Sender(client, spec, topics.wanted, broker, tally, stopping)))
        if port := arguments.metrics_port:
            enter(serving(Monitor(broker, sender, tally), arguments.metrics_host, port))
        outbox, keeps_faults = Outbox(broker, topics, tally), bool(topics.dead_letters)
        probation = Probation(client, arguments.sensor, arguments.prefix, tally, keeps_faults)
        stack.callback(tally.report)
        Relay(broker, mapper, sender, outbox, probation, tally, stopping).run()
    return 0


def _mapper(arguments: argparse.Namespace, spec: Any) -> "Mapper":
    from prokf.bridge.payloads import MODEL_INPUTS, Mapper
    from prokf.bridge.probation import sensors_of

    # A payload's own `params` or `H` means something else, unless a sensor can take it.
    sensors = [one for one in (sensors_of(spec) or {}).values() if isinstance(one, dict)]
    keys = {key for one in sensors for key in one}
    if any(one.get("type") == "python" for one in sensors):  # its params may be its model's
        keys.add("params")
    inputs = [key for key in MODEL_INPUTS if spec is None or key in keys]
    flags = ("y", "t", "std", "session", "sensor", "prefix", "ids", "params", "H")
    return Mapper(**{flag: getattr(arguments, flag) for flag in flags}, inputs=inputs)


def _read_spec(path: str | None) -> Any:
    try:
        return json.loads(Path(path).read_bytes()) if path else None
    except (OSError, ValueError) as error:
        raise Invalid(f"--spec: cannot read {path!r} as JSON: {error}") from None


def _open_broker(
    arguments: argparse.Namespace, outputs: "Topics", tally: "Tally", stopping: Event
) -> "Broker":
    from prokf.bridge.broker import Address

    address, topics = Address.parse(arguments.broker), arguments.topic
    allowed = r"[^+#{}\0]{1,65000}" if address.kind == "mqtt" else r"[A-Za-z0-9_.-]+"
    for name, topic in outputs._asdict().items():
        is_template = name != "dead_letters"
        filled = topic.replace("{session}", "s") if topic and is_template else topic
        if topic is not None and not re.fullmatch(allowed, filled):
            expected = "one topic" + ", which may hold {session}" * is_template
            raise Invalid(f"--{name.replace('_', '-')}: got {topic!r}, expected {expected}")
    group = arguments.group or _default_group(arguments)
    try:
        if address.kind == "mqtt":
            from prokf.bridge.mqtt import Mqtt

            return Mqtt(address, topics, group, arguments.mqtt_version, tally, stopping)
        from prokf.bridge.kafka import Kafka

        options = _kafka_options(arguments.kafka_options or "")
        if outputs.events and "acks" not in options:
            options.setdefault("enable.idempotence", "true")  # a retry keeps the order of events
        return Kafka(address, topics, group, options, list(filter(None, outputs)), tally, stopping)
    except ModuleNotFoundError:
        raise Invalid(f"this broker needs an extra: pip install 'prokf[{address.kind}]'") from None


def _default_group(arguments: argparse.Namespace) -> str:
    """The same for the same work, so that a restart resumes. MQTT promises only 23 characters."""
    work = [getattr(arguments, name) for name in ("url", "y", "session", "sensor", "prefix")]
    digest = hashlib.sha256(json.dumps([sorted(arguments.topic), work]).encode())
    return f"prokf{digest.hexdigest()[:16]}"


def _kafka_options(text: str) -> dict[str, str]:
    pairs = [part.partition("=") for part in text.split(";") if part.strip()]
    if not all(equals for _, equals, _ in pairs):
        raise Invalid("--kafka-options: expected KEY=VALUE, with ; between several")
    return {key.strip(): value.strip() for key, _, value in pairs}
