"""Projects pipelined SETs a second on more cores than this host has. docs/performance.md explains the model."""

import json
import subprocess

from rig import RESULTS, ROOT

ROUND, SET_BYTES, LINE_BYTES = 1600, 107, 64
# Cache lines that change cores one after the other: for each round under the ticket counter, in the job
# queue and under the two batons, and for each fragment on its way out and back.
SERIAL_LINES, FRAGMENT_LINES = 40, 16
# Under the batons a round may wake a core to copy it, one that feeds replicas, and its own.
WAKES = 3
# A copy from another core's cache has about so many lines in flight at once.
IN_FLIGHT = 8
# A SET's bytes change cores on the way to the shard, to the merge, and to the log.
CROSSINGS = 3
# A virtual host moves lines fast at one time and slowly at the next. This is slower than either.
SLOW_LINE = 300


def nanos(name):
    estimates = ROOT / "target/criterion" / name / "new/estimates.json"
    return json.loads(estimates.read_text())["median"]["point_estimate"]


def limits(cores, alone, serial, line):
    """Millions of SETs a second: what all cores can do, and what can pass the serial steps."""
    crossing = SET_BYTES / LINE_BYTES * line / IN_FLIGHT
    # This counts running and logging twice, since one shard does those too.
    a_round = nanos(f"round/shards/{cores}") + cores * (FRAGMENT_LINES + 1) * line
    each = alone + CROSSINGS * crossing + (a_round + serial) / ROUND
    return cores * 1000 / each, ROUND * 1000 / (serial + SERIAL_LINES * line)


def main():
    baseline = RESULTS / "set-pipelined.json"
    if not baseline.exists():
        raise SystemExit("Run `perf/run set-pipelined` first.")
    alone = json.loads(baseline.read_text())["SET, pipeline 32: the primary"]["headrace"]["value"] * 1000
    subprocess.run(["cargo", "bench", "--quiet", "--bench", "parts", "--", "^(round|serial)/"], check=True, stdout=subprocess.DEVNULL)

    line, wake = nanos("serial/cache line there and back") / 2, nanos("serial/waking a core")
    order, log = nanos("serial/ticket, publishing and sequencing"), nanos("serial/reserving and publishing a round")
    # The job queue and the second baton each cost no more than the order does.
    serial = 3 * order + log + WAKES * wake
    print(f"one shard: {alone:.0f} ns a SET; a cache line between cores: {line:.0f} ns")
    print(f"serial, for each round: {order:.0f} ns for its order, {log:.0f} ns in the log, {wake:.0f} ns for a wake")
    print(f"not serial: {nanos('serial/append of a round'):.0f} ns to search and copy its bytes")
    print(f"each further shard adds {(nanos('round/shards/64') - nanos('round/shards/2')) / 62:.0f} ns to a round\n")
    print(f"| cores | all cores' limit | the serial limit | projected | at {SLOW_LINE} ns a line |", "| --- " * 5 + "|", sep="\n")
    for cores in (8, 16, 64):
        measured, slow = (limits(cores, alone, serial, it) for it in (line, SLOW_LINE))
        print(f"| {cores} |", *(f"{it:.0f} M/s |" for it in [*measured, min(measured), min(slow)]))


if __name__ == "__main__":
    main()
