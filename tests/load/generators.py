"""Load, for loopback only and bounded in time. Messages are built beforehand, to cost little."""

import json
import selectors
import socket
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from websockets.frames import Frame, Opcode

READINGS = (3 * np.random.default_rng(0).normal(size=(1000, 2))).round(4).tolist()
_rng = np.random.default_rng(2)


class Timing(NamedTuple):
    p50: float
    p99: float
    rate: float
    """Milliseconds, and requests a second."""


def redis_seconds(clients):
    usage = [client.info("cpu") for client in clients]
    return sum(cpu["used_cpu_sys"] + cpu["used_cpu_user"] for cpu in usage)


def cpu_spent(services):
    """Seconds, by servers of one worker each and the first one's Valkey. It needs Linux."""
    workers = sum(time.clock_gettime(~service.process.pid << 3 | 2) for service in services)
    return workers + redis_seconds([services[0].redis])


def summarize(latencies, seconds):
    return Timing(*(1e3 * np.percentile(latencies, [50, 99])), len(latencies) / seconds)


def wrk(port, path, argument, connections, seconds, key=None):
    script = Path(__file__).with_name("post.lua")
    command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "10s", "-s", script]
    command += [f"http://127.0.0.1:{port}", "--", path, str(argument), *([key] if key else [])]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    *figures, errors = output.split("RESULT")[1].split()
    assert errors == "0", output
    return Timing(*map(float, figures))


def _connect(port):
    connection = socket.create_connection(("127.0.0.1", port), timeout=30)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def _steps(path, sessions, count, rng, key=None):
    """HTTP requests that each have one reading, for a random one of so many sessions."""
    head = "POST {} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    head += f"Authorization: Bearer {key}\r\n" if key else ""
    head += "Content-Length: {}\r\n\r\n"
    bodies = [json.dumps({"y": READINGS[k]}) for k in rng.integers(len(READINGS), size=count)]
    return [(head.format(path % rng.integers(sessions), len(b)) + b).encode() for b in bodies]


def in_turn(port, path, sessions, count, key=None):
    """Sends lone steps over one HTTP connection, each once the last is answered.

    A round of these is far shorter than wrk's second, so rivals can take many turns.
    """
    requests, latencies = _steps(path, sessions, count, _rng, key), []
    with _connect(port) as connection:
        for request in requests:
            start = time.perf_counter()
            connection.sendall(request)
            reply = connection.recv(65536)
            assert reply.startswith(b"HTTP/1.1 200"), reply
            while not reply.endswith(b"}"):
                reply = connection.recv(65536)
                assert reply, "the server closed the connection"
            latencies.append(time.perf_counter() - start)
    return summarize(latencies, sum(latencies))


def fixed_rate(port, path, sessions, rate, seconds):
    """Latencies at Poisson arrivals, each counted from when it was due and not when it was sent."""
    rng = np.random.default_rng(1)
    due = rng.exponential(1 / rate, int(rate * seconds)).cumsum()
    requests = _steps(path, sessions, len(due), rng)
    connections = [_connect(port) for _ in range(64)]
    # select() can wait for less than a millisecond, which epoll cannot.
    idle, selector, latencies, sent = list(connections), selectors.SelectSelector(), [], 0
    due += time.perf_counter()
    while len(latencies) < len(due) and time.perf_counter() < due[-1] + 30:
        while sent < len(due) and idle and due[sent] <= time.perf_counter():
            idle[-1].sendall(requests[sent])
            selector.register(idle.pop(), selectors.EVENT_READ, due[sent])
            sent += 1
        wait = due[sent] - time.perf_counter() if sent < len(due) and idle else 1
        for key, _ in selector.select(wait):
            data = key.fileobj.recv(65536)
            assert not data.startswith(b"HTTP") or data.startswith(b"HTTP/1.1 200"), data
            if data.endswith(b"}"):
                latencies.append(time.perf_counter() - key.data)
                idle.append(selector.unregister(key.fileobj).fileobj)
    for connection in connections:
        connection.close()
    assert len(latencies) == len(due)
    return np.array(latencies)


def websocket(port, path, messages, steps_each, window, seconds):
    """Keeps up to `window` steps in flight, and times each message to its last estimate."""
    frames = [Frame(Opcode.TEXT, json.dumps(m).encode()).serialize(mask=True) for m in messages]
    with _connect(port) as connection:
        lines = [
            f"GET {path} HTTP/1.1",
            "Host: localhost",
            "Upgrade: websocket",
            "Connection: Upgrade",
        ]
        lines += [
            "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==",
            "Sec-WebSocket-Version: 13",
            "",
            "",
        ]
        connection.sendall("\r\n".join(lines).encode())
        assert connection.recv(4096).startswith(b"HTTP/1.1 101")
        sent_at, latencies, answered, tail = [], [], 0, b""
        start = now = time.perf_counter()
        while now < start + seconds or len(latencies) < len(sent_at):
            room = (window + answered) // steps_each - len(sent_at)
            if now < start + seconds and room * steps_each * 4 >= window:
                numbers = range(len(sent_at), len(sent_at) + room)
                burst = b"".join([frames[k % len(frames)] for k in numbers])
                sent_at += [time.perf_counter()] * room
                connection.sendall(burst)
            data = tail + connection.recv(2**20)
            now = time.perf_counter()
            assert b'"error"' not in data and b'"gap"' not in data, data[:500]
            answered, tail = answered + data.count(b'"seq"'), data[-4:]
            latencies += [now - at for at in sent_at[len(latencies) : answered // steps_each]]
    timing = summarize(latencies, now - start)
    return timing._replace(rate=timing.rate * steps_each)
