"""The workloads. Each takes a make, runs once, and returns its figures by name."""

import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from rig import CPUS, PEER_CPU, Server, benchmark, fill, finish_load, load, repeat, start_load, wait_until

ROWS = {}


@dataclass
class Figure:
    """Less is better."""

    value: float
    unit: str
    rate: float | None = None
    percentiles: list | None = None


def row(peers=("valkey",), default=True):
    def register(function):
        function.makes, function.default = ("headrace", *peers), default
        ROWS[function.__name__.replace("_", "-")] = function
        return function

    return register


@contextmanager
def pair(make, filled=True, **options):
    """A primary with a million keys, and a replica of the same make."""
    with Server(make, **options) as primary:
        if make == "floor":
            yield primary, None
            return
        if filled:
            fill(primary)
        with Server(make, PEER_CPU, upstream=primary) as replica:
            yield primary, replica


def cost(server, run, replica=None):
    """The CPU that `server` and `replica` spend on each operation of `run`."""
    servers = [server, replica] if replica else [server]
    before = [it.cpu() for it in servers]
    report = run()
    if replica:
        replica.catch_up(server)
    count = report["operations"]
    spent = [(it.cpu() - start) / count * 1e6 for it, start in zip(servers, before)]
    figures = [Figure(micros, "µs", count / report["seconds"], report["percentiles"]) for micros in spent]
    return figures if replica else figures[0]


def alone(server, name, workload, **options):
    """One client's median latency, and the CPU that it costs."""
    before = server.cpu()
    report = load(server, workload, clients=1, seconds=2, **options)
    spent, rate = (server.cpu() - before) / report["operations"] * 1e6, report["operations"] / report["seconds"]
    return {
        f"{name}, one client: median latency": Figure(report["p50"], "µs", rate, report["percentiles"]),
        f"{name}, one client: CPU": Figure(spent, "µs", rate),
    }


@row(peers=("valkey", "floor"))
def set_pipelined(make):
    """SET, pipeline 32: the primary, and the replica applying it."""
    with pair(make) as (primary, replica):
        figures = cost(primary, lambda: benchmark(primary, "-t", "set", requests=4_000_000, pipeline=32), replica)
        names = ["SET, pipeline 32: the primary", "SET, pipeline 32: the replica"]
        return dict(zip(names, figures if replica else [figures]))


@row()
def get_pipelined(make):
    """GET, pipeline 32, no replica."""
    with Server(make) as server:
        fill(server)
        return {"GET, pipeline 32": cost(server, lambda: benchmark(server, "-t", "get", requests=4_000_000, pipeline=32))}


@row(peers=("valkey", "floor"))
def set_plain(make):
    """SET, no pipeline."""
    with pair(make) as (primary, _):
        return {"SET, no pipeline": cost(primary, lambda: benchmark(primary, "-t", "set", requests=250_000))}


@row()
def set_wait(make):
    """SET + WAIT 1, from 50 clients and from one."""
    with pair(make) as (primary, _):
        many = cost(primary, lambda: load(primary, "set-wait", seconds=4))
        return {"SET + WAIT 1": many, **alone(primary, "SET + WAIT 1", "set-wait")}


@row()
def durability(make):
    """SET, pipeline 32, at each level of durability."""
    levels = {"asynchronous": [], "appendfsync everysec": ["appendonly", "yes"]}
    levels["appendfsync always"] = ["appendfsync", "always"]
    if make == "headrace":
        levels["sync-replicas 1"] = ["appendonly", "no", "sync-replicas", 1]
    figures = {}
    with pair(make, auto_aof_rewrite_percentage=0) as (primary, _):
        for name, setting in levels.items():
            if setting:
                primary.call("CONFIG", "SET", *setting)
                wait_until(lambda: primary.info("persistence")["aof_rewrite_in_progress"] == "0")
            figures[name] = cost(primary, lambda: benchmark(primary, "-t", "set", requests=2_000_000, pipeline=32))
    return figures


@row()
def relay(make):
    """A relay between a Valkey primary and 8 Valkey replicas, with 1 KB values."""
    with ExitStack() as stack:
        primary = stack.enter_context(Server("valkey", PEER_CPU))
        middle = stack.enter_context(Server(make, upstream=primary))
        leaves = [stack.enter_context(Server("valkey", CPUS[1:] or CPUS, upstream=middle)) for _ in range(8)]
        before, offset = middle.cpu(), primary.offset()
        benchmark(primary, "-t", "set", requests=500_000, pipeline=32, size=1024, keys=10_000)
        for leaf in leaves:
            leaf.catch_up(primary)
        return {"a relay feeding 8 replicas": Figure((middle.cpu() - before) / (primary.offset() - offset) * 1e9, "s/GB")}


def sync_under_writes(make, keys, rest=0):
    with Server(make) as primary, Server(make, PEER_CPU) as replica:
        primary.call("DEBUG", "POPULATE", keys, "key", 100)
        time.sleep(rest)
        seconds = 4 + keys // 400_000
        writes = start_load(primary, "set", rate=30_000, burst=30, keys=keys, digits=0, size=100, seconds=seconds)
        pings = start_load(primary, "ping", rate=1000, clients=1, seconds=seconds)
        time.sleep(1)
        base = peak = primary.memory()
        started = sampled = time.monotonic()
        replica.call("REPLICAOF", "127.0.0.1", primary.port)
        while replica.info("replication")["master_link_status"] != "up":
            time.sleep(0.02)
            if time.monotonic() > sampled + 0.25:
                peak, sampled = max(peak, primary.memory()), time.monotonic()
        replica.catch_up(primary)
        took = time.monotonic() - started
        peak = max(peak, primary.memory())
        finish_load(writes)
        name = f"full sync of {keys // 1_000_000} million keys"
        return {
            f"{name}: time": Figure(took, "s"),
            f"{name}: extra memory": Figure(100 * (peak - base) / base, "%"),
            f"{name}: worst PING": Figure(finish_load(pings)["max"] / 1000, "ms"),
        }


@row()
def full_sync(make):
    """A full sync of 4 million keys of 100 bytes, under 30,000 overwrites a second."""
    return sync_under_writes(make, 4_000_000)


@row(peers=(), default=False)
def full_sync_large(make):
    """The same with 4 and with 40 million keys, for Headrace alone. It needs 14 GB of memory."""
    # A virtual machine gives free memory back to its host, and must then wait to get it again.
    # Without a rest, only the small sync would find enough left over from the run before.
    runs = [sync_under_writes(make, keys, rest=30) for keys in (4_000_000, 40_000_000)]
    return {f"{name}, after a rest": figure for run in runs for name, figure in run.items()}


@row()
def memory(make):
    """Resident memory for each of a million small values."""
    values = {
        "100-byte strings": "'SET', key, string.rep('x', 100)",
        "hashes of 3 fields": "'HSET', key, 'name', 'someone', 'age', i % 90, 'city', 'somewhere'",
        "sets of 3 members": "'SADD', key, 'red', 'green', 'm' .. i",
        "sorted sets of 3 members": "'ZADD', key, 1, 'red', 2.5, 'green', i, 'blue'",
    }
    figures = {}
    for name, command in values.items():
        with Server(make) as server:
            before = server.memory()
            repeat(server, f"local key = 'key:' .. i redis.call({command})")
            figures[f"memory per key, {name}"] = Figure((server.memory() - before) / 1e6, "B")
    return figures


@row()
def others(make):
    """Every other test of a default redis-benchmark run; MGET of 10; a MULTI of 5; a short EVAL."""
    tests = "ping_inline ping_mbulk get incr lpush rpush lpop rpop sadd hset spop zadd zpopmin mset".split()
    figures = {}
    with pair(make) as (primary, _):
        for test in tests:
            figures[test.upper()] = cost(primary, lambda: benchmark(primary, "-t", test, requests=100_000))
        # `-t lrange` would time the pushes that fill the list too.
        benchmark(primary, "-t", "lpush", requests=1000)
        for last in (99, 299, 499, 599):
            run = lambda: benchmark(primary, "LRANGE", "mylist", 0, last, requests=20_000)
            figures[f"LRANGE_{last + 1}"] = cost(primary, run)
        for name, workload in {"MGET of 10": "mget", "MULTI of 5": "multi", "a short EVAL": "eval"}.items():
            figures[name] = cost(primary, lambda: load(primary, workload, seconds=2))
    return figures


@row()
def large_values(make):
    """Commands on a collection of a million elements, pipeline 32, no replica."""
    workloads = [
        ("'ZADD', 'k', i, name", "ZRANK k __rand_int__"),
        ("'RPUSH', 'k', name", "LPUSH k __rand_int__"),
        ("'SADD', 'k', 'm' .. name", "SPOP k"),
        ("'XADD', 'k', i + 1, 'field', name", "XRANGE k __rand_int__ + COUNT 1"),
    ]
    figures = {}
    for add, command in workloads:
        with Server(make) as server:
            repeat(server, f"local name = string.format('%012d', i) redis.call({add})")
            run = lambda: benchmark(server, *command.split(), requests=800_000, pipeline=32)
            figures[f"{command.split()[0]} on a million elements"] = cost(server, run)
    return figures


def threaded(make, threads):
    """One thread gets the CPUs that two would. On a small host the load and the replica share them."""
    cpus, rest = CPUS[: max(threads, 2)], CPUS[max(threads, 2) :] or CPUS
    with Server(make, cpus, threads) as primary:
        fill(primary)
        with Server(make, rest, upstream=primary):
            run = lambda **options: lambda: benchmark(primary, "-t", "set", cpus=rest, **options)
            return [cost(primary, run(requests=3_000_000, pipeline=32)), cost(primary, run(requests=200_000))]


@row()
def two_shards(make):
    """SET on two shards, against Valkey's better of 1 and 2 io-threads."""
    runs = [threaded(make, threads) for threads in ([2] if make == "headrace" else [1, 2])]
    best = [min(figures, key=lambda figure: figure.value) for figures in zip(*runs)]
    return dict(zip(["two shards: SET, pipeline 32", "two shards: SET, no pipeline"], best))


@row(default=len(CPUS) >= 8)
def sweep(make):
    """SET with 2, 4, 8... shards or io-threads, up to half the host's CPUs."""
    counts = [2**power for power in range(1, 9) if 2**power <= max(2, len(CPUS) // 2)]
    return {f"{count} threads: SET, pipeline 32": threaded(make, count)[0] for count in counts}


@row()
def cross_shard(make):
    """Transactions and scripts on two shards, with keys anywhere and under one hash tag."""
    figures = {}
    scope = {"script_key_scope": "declared"} if make == "headrace" else {}
    for name, workload, options, settings in [
        ("MULTI of 5, keys anywhere", "multi", {}, {}),
        ("MULTI of 5, one tag", "multi", {"tag": "a"}, {}),
        ("EVAL", "eval", {}, {}),
        ("EVAL, declared keys, one tag", "eval", {"tag": "a"}, scope),
    ]:
        with Server(make, CPUS[:2], 2 if make == "headrace" else 1, **settings) as server:
            run = lambda: load(server, workload, cpus=CPUS[2:] or CPUS, seconds=2, keys=100_000, **options)
            figures[f"two shards: {name}"] = cost(server, run)
    with Server(make, CPUS[:2], 2 if make == "headrace" else 1) as server:
        for workload in ("get", "eval"):
            figures |= alone(server, f"two shards: {workload.upper()}", workload, cpus=CPUS[2:] or CPUS, keys=100_000)
    return figures


PEAK = {}


@row()
def latency(make):
    """p99.9 at half of Valkey's peak rate: steady, while tables grow, and while snapshots run."""
    if not PEAK:
        with pair("valkey") as (primary, _):
            PEAK["rate"] = cost(primary, lambda: benchmark(primary, "-t", "set", requests=250_000)).rate
    rate, reports = int(PEAK["rate"] / 2), {}
    with pair(make, filled=False) as (primary, _):
        reports["tables grow"] = load(primary, "insert", rate=rate, seconds=10)
    with pair(make) as (primary, _):
        reports["steady"] = load(primary, "set", rate=rate, seconds=6)
        running = start_load(primary, "set", rate=rate, seconds=6)
        while running.poll() is None:
            if primary.info("persistence")["rdb_bgsave_in_progress"] == "0":
                primary.call("BGSAVE")
            time.sleep(0.2)
        reports["snapshots run"] = finish_load(running)
    return {f"p99.9, {name}": Figure(it["p999"], "µs", rate, it["percentiles"]) for name, it in reports.items()}


@row()
def idle(make):
    """The CPU of an idle primary with a replica."""
    with pair(make) as (primary, _):
        time.sleep(1)
        before = primary.cpu()
        time.sleep(5)
        return {"idle": Figure((primary.cpu() - before) / 5 * 100, "% of a core")}
