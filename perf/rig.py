"""Servers and load generators on loopback, and the measuring of their CPU and memory."""

import json
import os
import re
import socket
import subprocess
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "perf/results"
RELEASE = ROOT / "target/release"
PEERS = Path(os.environ.get("HEADRACE_PEERS", ROOT / ".peers"))
PROGRAMS = {
    "headrace": RELEASE / "headrace",
    "valkey": PEERS / "valkey/valkey-server",
    "floor": RELEASE / "examples/floor",
}
CPUS = sorted(os.sched_getaffinity(0))
# The server under test has the first CPU to itself. Load and replicas share the second on a small
# host, and spread out on a larger one.
SERVER_CPU, LOAD_CPU, PEER_CPU = CPUS[:1], CPUS[1:2] or CPUS, CPUS[2:3] or CPUS[-1:]

# The same for both makes.
SETTINGS = {
    "save": "",
    "enable-debug-command": "yes",
    "repl-diskless-sync-delay": 0,
    "repl-diskless-load": "swapdb",
    "dual-channel-replication-enabled": "yes",
    "repl-backlog-size": "64mb",
    "client-output-buffer-limit": "replica 0 0 0",
}
# For Headrace alone: `--set` on the command line.
EXTRA = {}


def spawn(command, cpus, **options):
    return subprocess.Popen(["taskset", "-c", ",".join(map(str, cpus)), *map(str, command)], **options)


def wait_until(condition, seconds=600, step=0.005):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("a server did not get there in time")
        time.sleep(step)


class Server:
    """A context manager. `threads` is Headrace's shards or Valkey's io-threads."""

    def __init__(self, make, cpus=SERVER_CPU, threads=1, upstream=None, **settings):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.dir = tempfile.TemporaryDirectory()
        self.upstream = upstream
        named = {"shards" if make == "headrace" else "io-threads": threads, "dir": self.dir.name, **SETTINGS}
        named |= EXTRA if make == "headrace" else {}
        named |= {name.replace("_", "-"): value for name, value in settings.items()}
        words = [word for name, value in named.items() for word in (f"--{name}", value) if make != "floor"]
        self.process = spawn([PROGRAMS[make], "--port", self.port, *words], cpus, stdout=subprocess.DEVNULL)

    def __enter__(self):
        wait_until(self._connect, seconds=20)
        if self.upstream:
            self.follow(self.upstream)
        return self

    def __exit__(self, *_):
        for child in self._children():
            os.kill(child, 9)
        self.process.kill()
        self.process.wait()
        self.dir.cleanup()

    def _connect(self):
        try:
            self.stream = socket.create_connection(("127.0.0.1", self.port)).makefile("rwb")
        except ConnectionRefusedError:
            return False
        return True

    def call(self, *args):
        """For commands whose reply is a line or one bulk string."""
        words = [str(arg).encode() for arg in args]
        self.stream.write(b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in words))
        self.stream.flush()
        line = self.stream.readline().decode()
        if line[0] == "-":
            raise RuntimeError(line)
        return self.stream.read(int(line[1:]) + 2).decode() if line[0] == "$" else line[1:].strip()

    def info(self, section):
        return dict(re.findall(r"^(\w+):(.*)\r$", self.call("INFO", section), re.M))

    def offset(self):
        return int(self.info("replication")["master_repl_offset"])

    def follow(self, upstream):
        self.call("REPLICAOF", "127.0.0.1", upstream.port)
        wait_until(lambda: self.info("replication")["master_link_status"] == "up")
        self.catch_up(upstream)
        wait_until(lambda: upstream.call("INFO", "replication").count(f"port={self.port},state=online"))

    def catch_up(self, upstream):
        offset = upstream.offset()
        wait_until(lambda: self.offset() >= offset)

    def _children(self):
        pid = self.process.pid
        stats = (path.read_text() if path.exists() else "" for path in [Path(f"/proc/{pid}/task/{pid}/children")])
        return [int(child) for stat in stats for child in stat.split()]

    def cpu(self):
        """Seconds in user space and the kernel, of all threads."""
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")

    def memory(self):
        """Resident bytes, with a forked child's own pages."""
        total = 1024 * int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[1])
        for child in self._children():
            try:
                rollup = Path(f"/proc/{child}/smaps_rollup").read_text()
            except OSError:
                continue
            total += 1024 * sum(map(int, re.findall(r"Private_\w+:\s*(\d+)", rollup)))
        return total


def benchmark(server, *words, requests, pipeline=1, keys=1_000_000, size=64, cpus=LOAD_CPU):
    """Runs redis-benchmark with 50 clients. Returns the report that `load` would."""
    command = ["redis-benchmark", "-p", server.port, "-n", requests, "-P", pipeline, "-d", size]
    command += ["-r", keys] if keys else []
    command += ["--threads", len(cpus)] if len(cpus) > 2 else []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    text = spawn([*command, *words], cpus, **pipes).communicate()[0]
    curve = re.findall(r"([\d.]+)% <= ([\d.]+) milli", text.split("Cumulative distribution")[0])
    return {
        "operations": requests,
        "seconds": float(re.findall(r"completed in ([\d.]+) seconds", text)[-1]),
        "percentiles": [(float(share), float(millis) * 1000) for share, millis in curve],
    }


def start_load(server, workload, cpus=LOAD_CPU, **options):
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    command = [RELEASE / "examples/load", "--port", server.port, "--workload", workload, *words]
    return spawn(command, cpus, stdout=subprocess.PIPE)


def finish_load(process):
    return json.loads(process.communicate()[0])


def load(server, workload, **options):
    return finish_load(start_load(server, workload, **options))


def repeat(server, lua, times=1_000_000, value=""):
    """Runs `lua` for each `i` from 0, in scripts that are too short to count as busy. `ARGV[2]` is `value`."""
    for first in range(0, times, 1000):
        server.call("EVAL", f"for i = ARGV[1], ARGV[1] + 999 do {lua} end return 0", 0, first, value)


def fill(server, size=64, keys=1_000_000):
    """Sets every key that redis-benchmark and `load` will pick from."""
    repeat(server, "redis.call('SET', string.format('key:%012d', i), ARGV[2])", keys, "x" * size)
