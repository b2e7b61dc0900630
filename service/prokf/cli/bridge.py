"""Feed a server from an MQTT or Kafka broker, and publish the estimates back."""

import argparse
import gc
import hashlib
import json
import re
import signal
from contextlib import closing
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any

from prokf.cli.options import add_option, add_server_options, comma_list, one_of
from prokf.errors import Invalid

if TYPE_CHECKING:
    from prokf.bridge.broker import Broker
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
    add("--session", metavar="FIELD", help="its session; by default Kafka's key, or the MQTT topic")
    add("--sensor", metavar="NAME", help="its sensor, where the spec has several")
    add("--prefix", default="", help="goes before each session's id")
    add("--publish", metavar="TOPIC", help="where estimates go; {session} is replaced")
    add(
        "--group",
        metavar="NAME",
        help="Kafka's group or the MQTT client id; default: from the flags",
    )
    add("--mqtt-version", **one_of("5", "3.1.1"), default="5", help="default 5")
    add_option(parser, "--kafka-options", metavar="KEY=VALUE;…", help="settings of librdkafka")


def run(arguments: argparse.Namespace) -> int:
    from prokf.api.logs import configure_logs
    from prokf.bridge.payloads import Mapper
    from prokf.bridge.relay import Relay
    from prokf.bridge.tally import Tally
    from prokf_client import Client

    configure_logs("info")
    # A batch is many small objects, none in a cycle, which the collector would keep walking.
    gc.set_threshold(100_000)
    spec, tally, stopping = _read_spec(arguments.spec), Tally(), Event()
    fields = (getattr(arguments, name) for name in ("y", "t", "std", "session", "sensor", "prefix"))
    mapper = Mapper(*fields)

    def stop(number: int, _: Any) -> None:
        """Finish the batch in hand; a second signal does not wait for that."""
        stopping.set()
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    with (
        Client(arguments.url, timeout=REQUEST_SECONDS, retry_for=0) as client,
        closing(_open_broker(arguments, tally, stopping)) as broker,
    ):
        try:
            Relay(broker, mapper, client, spec, arguments.publish, tally, stopping).run()
        finally:
            tally.report()
    return 0


def _read_spec(path: str | None) -> Any:
    try:
        return json.loads(Path(path).read_bytes()) if path else None
    except (OSError, ValueError) as error:
        raise Invalid(f"--spec: cannot read {path!r} as JSON: {error}") from None


def _open_broker(arguments: argparse.Namespace, tally: "Tally", stopping: Event) -> "Broker":
    from prokf.bridge.broker import Address

    address, topics, publish = Address.parse(arguments.broker), arguments.topic, arguments.publish
    allowed = r"[^+#{}\0]+" if address.kind == "mqtt" else r"[A-Za-z0-9_.-]+"
    if publish is not None and not re.fullmatch(allowed, publish.replace("{session}", "s")):
        raise Invalid(f"--publish: got {publish!r}, expected one topic, which may hold {{session}}")
    group = arguments.group or _default_group(arguments)
    try:
        if address.kind == "mqtt":
            from prokf.bridge.mqtt import Mqtt

            return Mqtt(address, topics, group, arguments.mqtt_version, tally, stopping)
        from prokf.bridge.kafka import Kafka

        options = _kafka_options(arguments.kafka_options or "")
        return Kafka(address, topics, group, options, bool(publish), stopping)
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
