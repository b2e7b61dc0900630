"""Watch kf, pro and auto follow a manoeuvring target through bad fixes."""

import argparse
import atexit
import json
import math
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from prokf.cli import serve, simulation
from prokf.cli.options import within
from prokf_client import Client, ProkfError

METHODS = ("kf", "pro", "auto")
STEPS_PER_SECOND = 6
HEAD_START = 120
"""Steps sent at once, so that the page has something to show from its first moment."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port", **within(int, 1, 65535), help="default: 8000, or any that is free"
    )
    parser.add_argument(
        "--duration", **within(float, 0, math.inf), default=math.inf, help="seconds"
    )


def _spec(method: str, std: float = simulation.SENSOR_STD) -> dict[str, Any]:
    return {
        "method": method,
        "motion": {"type": "constant_velocity", "axes": 2, "noise": 0.05},
        "sensors": {"gps": {"type": "position", "std": std}},
        "history": 150,
    }


def _free_port() -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", 8000))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run(arguments: argparse.Namespace) -> int:
    port = arguments.port or _free_port()
    signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    folder = tempfile.mkdtemp(prefix="prokf-demo-")
    # Only at exit, when threads have ended: a compile in hand would make the folder again.
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (slowest := Path(folder, "auto.json")).write_text(json.dumps(_spec("auto")))
    # The user's PROKF_ variables may name a real store, which a demo must not write to.
    for variable in [name for name in os.environ if name.startswith("PROKF_")]:
        del os.environ[variable]
    serve.add_arguments(parser := argparse.ArgumentParser())
    flags = ["--port", str(port), "--data-dir", folder, "--warm", str(slowest)]
    url = f"http://127.0.0.1:{port}"
    threading.Thread(target=_feed_then_stop, args=(url, arguments.duration), daemon=True).start()
    print("Starting a server and compiling three filters…", flush=True)
    try:
        return serve.run(parser.parse_args([*flags, "--log-level", "warning"]))
    except KeyboardInterrupt:
        return 0


def _feed_then_stop(url: str, duration: float) -> None:
    try:
        with Client(url, retry_for=120) as client:
            _feed(client, url, duration)
    except ProkfError as error:
        print(f"prokf demo: {error}", file=sys.stderr)
    finally:
        os.kill(os.getpid(), signal.SIGTERM)


def _feed(client: Client, url: str, duration: float) -> None:
    specs = {f"demo-{method}": _spec(method) for method in METHODS} | {
        "demo-truth": _spec("kf", 1e-4)
    }
    with ThreadPoolExecutor() as pool:
        list(pool.map(client.session, specs, specs.values()))
    squares, end = dict.fromkeys(METHODS, 0.0), time.monotonic() + duration
    for step, (truth, reading) in enumerate(simulation.fixes()):
        places = [reading] * len(METHODS) + [truth]
        batch = [
            {"session": s, "t": step, "y": [p.real, p.imag]}
            for s, p in zip(specs, places, strict=True)
        ]
        for method, estimate in zip(METHODS, client.observe_fleet(batch), strict=False):
            if isinstance(estimate, ProkfError):
                raise estimate
            squares[method] += abs(complex(*estimate.mean[:2]) - truth) ** 2
        if step == HEAD_START:
            print(f"\nOpen {url}/  (Ctrl-C stops the demo)\n")
            print("All three get the same fixes, and expect a far calmer target than this one.")
        if step >= HEAD_START:
            if (step - HEAD_START) % (3 * STEPS_PER_SECOND) == 0:
                errors = (
                    f"{name} {math.sqrt(total / (step + 1)):5.1f}"
                    for name, total in squares.items()
                )
                print(f"RMS error after {step + 1:4} fixes:  ", "   ".join(errors), flush=True)
            if time.monotonic() > end:
                return
            time.sleep(1 / STEPS_PER_SECOND)
