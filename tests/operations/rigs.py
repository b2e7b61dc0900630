"""What the chaos test breaks: two servers on one Redis, on a cluster, or on the embedded Valkey."""

import json
import os
import random
import signal
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import redis

from prokf.store.cluster import slot_of
from prokf.store.keys import INDEX_TAG
from tests.servers import Cluster, Redis, Service, fill, small_disk, wait_until
from tests.specs import cruise

SEED = int(os.environ.get("PROKF_CHAOS_SEED", 1))
SESSIONS = [f"chaos-{number}" for number in range(24)]
SPEC = cruise("pro", history=1000)


class Rig:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.rng = folder, stack, random.Random(SEED)
        (folder / "spec.json").write_text(json.dumps(SPEC))
        self.faults = [self.kill_worker, self.kill_server, self.restart_redis, self.stall_redis]
        self.faults += [self.flush_scripts, self.drop_redis_clients]
        self.start()

    def start(self):
        self.nodes = [self.stack.enter_context(Redis(self.folder / "redis"))]
        self.serve_from(self.nodes[0].url)

    def serve_from(self, url):
        self.a = self.service("a", "--redis-url", url, "--workers", 2)
        self.b = self.service("b", "--redis-url", url)

    def service(self, name, *flags):
        service = Service(self.folder / name, "--warm", self.folder / "spec.json", *flags)
        return self.stack.enter_context(service)

    def some_redis(self):
        return self.rng.choice(self.nodes).client

    def kill_worker(self):
        for pid in self.a.workers()[:1]:
            os.kill(pid, signal.SIGKILL)

    def kill_server(self):
        self.b.kill()
        self.b.start(wait=False)

    def restart_redis(self):
        node = self.rng.choice(self.nodes)
        node.kill()
        node.start()

    def stall_redis(self):
        pid = self.some_redis().info()["process_id"]
        os.kill(pid, signal.SIGSTOP)
        time.sleep(self.rng.uniform(2.1, 3))
        os.kill(pid, signal.SIGCONT)

    def flush_scripts(self):
        self.some_redis().script_flush()

    def drop_redis_clients(self):
        client = self.some_redis()
        for kind in ("normal", "pubsub"):
            client.client_kill_filter(_type=kind)


class ClusterRig(Rig):
    def start(self):
        self.cluster = self.stack.enter_context(Cluster(self.folder))
        self.nodes = self.cluster.nodes
        self.faults.append(self.move_slots)
        self.serve_from(self.cluster.url)

    def move_slots(self):
        wait_until(self.cluster.is_ready)
        for slot in map(slot_of, [*self.rng.sample(SESSIONS, 3), INDEX_TAG]):
            others = [node for node in self.nodes if node is not self.cluster.owner(slot)]
            self.cluster.move(slot, self.rng.choice(others), pause=0.05)


class EmbeddedRig(Rig):
    """The second server shares the first one's Valkey."""

    def start(self):
        self.disk = self.stack.enter_context(small_disk(self.folder / "disk", 256))
        self.a = self.service("a", "--data-dir", self.disk, "--workers", 2)
        link = Path(self.stack.enter_context(TemporaryDirectory(dir="/tmp"))) / "valkey"
        link.symlink_to(self.disk / "valkey")
        self.client = redis.Redis(unix_socket_path=f"{link}/valkey.sock", retry=None)
        self.b = self.service("b", "--redis-url", f"unix://{link}/valkey.sock?disk={link}")
        self.faults.append(self.fill_disk)

    def some_redis(self):
        return self.client

    def restart_redis(self):
        os.kill(pid := self.client.info()["process_id"], signal.SIGKILL)

        def is_back():
            with suppress(redis.ConnectionError):
                return self.client.ping() and self.client.info()["process_id"] != pid

        wait_until(is_back)

    def fill_disk(self):
        """Valkey dies while the disk is full, so that whatever it only held in memory is gone."""
        filler = fill(self.disk)
        time.sleep(1)
        self.restart_redis()
        filler.unlink()


RIGS = {"server": Rig, "cluster": ClusterRig, "embedded": EmbeddedRig}
