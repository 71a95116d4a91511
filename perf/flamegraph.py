"""Profiles Headrace under a workload, and draws perf/results/flamegraph.svg.

The workload is any arguments of redis-benchmark, after `--`:

  perf/flamegraph -- -t set -P 32 -n 5000000
  perf/flamegraph --replica -- -P 32 -n 5000000 HSET key:__rand_int__ field 1
"""

import argparse
import re
import signal
import subprocess
import zlib
from collections import Counter
from html import escape

from rig import CPUS, RESULTS, SERVER_CPU, benchmark
from rows import pair

WIDTH, ROW_HEIGHT, LETTER_WIDTH = 1600, 16, 6.7


def record(server, words, primary):
    data = RESULTS / "perf.data"
    command = ["perf", "record", "-q", "-F", "499", "--call-graph", "dwarf,49152", "-o", data, "-p", server.process.pid]
    profiler = subprocess.Popen(list(map(str, command)))
    benchmark(primary, *words, requests=3_000_000)
    profiler.send_signal(signal.SIGINT)
    profiler.wait()
    script = ["perf", "script", "-i", data, "-F", "comm,ip,sym", "--no-inline"]
    stacks = Counter()
    for sample in subprocess.run(script, capture_output=True, text=True, check=True).stdout.strip().split("\n\n"):
        thread, *lines = sample.strip().splitlines()
        frames = [(name, address.startswith("ffff")) for address, name in (it.split(None, 1) for it in reversed(lines))]
        frames = [(re.sub(r"headrace::|::h[0-9a-f]{16}.*", "", name), is_kernel) for name, is_kernel in frames]
        # What is below the event loop is the same in every sample.
        loop = next((index for index, (name, _) in enumerate(frames) if name.endswith("::turn")), 0)
        stacks[((thread.strip(), False), *frames[loop:])] += 1
    return stacks


def boxes(stacks, depth=0, left=0):
    """Yields each frame with its depth, and its first sample and their number."""
    for frame in sorted({stack[depth] for stack in stacks if len(stack) > depth}):
        above = {stack: count for stack, count in stacks.items() if stack[depth : depth + 1] == (frame,)}
        yield frame, depth, left, sum(above.values())
        yield from boxes(above, depth + 1, left)
        left += sum(above.values())


def draw(stacks):
    total = sum(stacks.values())
    shown = [box for box in boxes(stacks) if box[3] * WIDTH >= total]
    height = ROW_HEIGHT * (2 + max(depth for _, depth, _, _ in shown))
    yield f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="monospace" font-size="11">'
    yield '<rect width="100%" height="100%" fill="white"/>'
    for (name, is_kernel), depth, left, count in shown:
        x, y, width = WIDTH * left / total, height - ROW_HEIGHT * (depth + 1), WIDTH * count / total
        shade = 150 + zlib.crc32(name.encode()) % 60
        colour = f"rgb(250,{shade},90)" if is_kernel else f"rgb(120,{shade + 20},240)"
        letters = int(width / LETTER_WIDTH) - 1
        yield f"<g><title>{escape(name)}: {100 * count / total:.1f}%</title>"
        yield f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{ROW_HEIGHT - 1}" fill="{colour}" stroke="white" stroke-width="0.5"/>'
        yield f'<text x="{x + 3:.1f}" y="{y + 11}">{escape(name[-letters:]) if letters > 2 else ""}</text></g>'
    yield "</svg>"


def main():
    parser = argparse.ArgumentParser("perf/flamegraph", description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shards", type=int, default=1)
    parser.add_argument("--replica", action="store_true", help="profile the replica instead of the primary")
    parser.add_argument("workload", nargs="+")
    options = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    cpus = SERVER_CPU if options.shards == 1 else CPUS
    with pair("headrace", cpus=cpus, threads=options.shards) as (primary, replica):
        stacks = record(replica if options.replica else primary, options.workload, primary)
    path = RESULTS / "flamegraph.svg"
    path.write_text("\n".join(draw(stacks)))
    print(f"{path}: {sum(stacks.values())} samples, the kernel's in orange")


if __name__ == "__main__":
    main()
