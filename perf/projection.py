"""Projects pipelined SETs a second on more cores than this host has. docs/performance.md explains the model."""

import json
import subprocess

from rig import RESULTS, ROOT

ROUND, SET_BYTES, LINE_BYTES = 1600, 107, 64
# Cache lines that change cores one after the other: for each round under the ticket counter and the
# baton, and for each fragment on its way out and back.
SERIAL_LINES, FRAGMENT_LINES = 12, 16
# A copy from another core's cache has about so many lines in flight at once.
IN_FLIGHT = 8
# A SET's bytes change cores on the way to the shard, to the merge, and to the log.
CROSSINGS = 3


def nanos(name):
    estimates = ROOT / "target/criterion" / name / "new/estimates.json"
    return json.loads(estimates.read_text())["median"]["point_estimate"]


def main():
    baseline = RESULTS / "set-pipelined.json"
    if not baseline.exists():
        raise SystemExit("Run `perf/run set-pipelined` first.")
    alone = json.loads(baseline.read_text())["SET, pipeline 32: the primary"]["headrace"]["value"] * 1000
    subprocess.run(["cargo", "bench", "--quiet", "--bench", "parts", "--", "^(round|serial)/"], check=True, stdout=subprocess.DEVNULL)

    line = nanos("serial/cache line there and back") / 2
    order, append = nanos("serial/ticket, publishing and sequencing"), nanos("serial/append of a round")
    crossing = SET_BYTES / LINE_BYTES * line / IN_FLIGHT
    serial = (order + SERIAL_LINES * line + append) / ROUND + crossing
    print(f"one shard: {alone:.0f} ns a SET; a cache line between cores: {line:.0f} ns")
    print(f"serial, for each round: {order:.0f} ns for its order, {append:.0f} ns for its append")
    print(f"each further shard adds {(nanos('round/shards/64') - nanos('round/shards/2')) / 62:.0f} ns to a round\n")
    print("| cores | a round, ns per SET | all cores' limit | the serial limit | projected |", "| --- " * 5 + "|", sep="\n")
    for cores in (8, 16, 64):
        # This counts running and logging twice, since one shard does those too.
        rounds = nanos(f"round/shards/{cores}") / ROUND
        each = alone + rounds + CROSSINGS * crossing + cores * (FRAGMENT_LINES + 1) * line / ROUND
        limits = [cores * 1000 / each, 1000 / serial]
        print(f"| {cores} | {rounds:.0f} |", *(f"{it:.0f} M/s |" for it in [*limits, min(limits)]))


if __name__ == "__main__":
    main()
