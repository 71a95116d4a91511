"""Runs Headrace and Valkey in turn, and writes the figures and plots to perf/results/."""

import argparse
import json
import math
from dataclasses import asdict

import matplotlib.pyplot as plot

from rig import EXTRA, RESULTS
from rows import ROWS

COLOURS = {"headrace": "#0b6fa4", "valkey": "#d1495b", "floor": "#8a8a8a"}


def measure(row, runs):
    """For each figure and make, the median run."""
    samples = {}
    for run in range(runs):
        # Neither make always goes first.
        for make in row.makes[:: 1 if run % 2 else -1]:
            for name, figure in row(make).items():
                samples.setdefault(name, {}).setdefault(make, []).append(figure)
    median = lambda figures: sorted(figures, key=lambda figure: figure.value)[len(figures) // 2]
    return {name: {make: median(it) for make, it in makes.items()} for name, makes in samples.items()}


def cell(figure):
    if not figure:
        return ""
    digits = max(0, 2 - math.floor(math.log10(max(figure.value, 0.1))))
    return f"{figure.value:.{digits}f} {figure.unit}" + (f" ({figure.rate / 1000:.0f}k/s)" if figure.rate else "")


def line(name, makes):
    ours, theirs = makes["headrace"], makes.get("valkey")
    ratio = f"{theirs.value / ours.value:.2f}" if theirs and ours.value > 0 else ""
    return f"| {name} | {cell(ours)} | {cell(theirs)} | {ratio} | {cell(makes.get('floor'))} |"


def draw(figures, path):
    curves = {name: makes for name, makes in figures.items() if makes["headrace"].percentiles and "the replica" not in name}
    if not curves:
        return
    columns = min(len(curves), 3)
    rows = math.ceil(len(curves) / columns)
    canvas = plot.figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")
    for index, (name, makes) in enumerate(curves.items()):
        axes = canvas.add_subplot(rows, columns, index + 1, title=name, xlabel="percentile", ylabel="latency, ms")
        for make, figure in sorted(makes.items()):
            points = [(-math.log10(1 - share / 100), micros / 1000) for share, micros in figure.percentiles if share < 100]
            axes.semilogy(*zip(*points), label=make.capitalize(), color=COLOURS[make])
        axes.set_xticks(range(5), ["0", "90", "99", "99.9", "99.99"])
        axes.set_xlim(0, 4)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
        axes.legend()
    canvas.savefig(path, dpi=100)
    plot.close(canvas)


def main():
    rows = "\n".join(f"  {name:17}{row.__doc__}" for name, row in ROWS.items())
    parser = argparse.ArgumentParser(
        "perf/run", description=__doc__, epilog=f"rows:\n{rows}", formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", metavar="row", help="the default is the whole table")
    parser.add_argument("--runs", type=int, default=3, help="alternating runs, of which the median counts")
    parser.add_argument("--set", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), help="a Headrace setting")
    options = parser.parse_args()
    EXTRA.update(options.set)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(unknown)}")

    RESULTS.mkdir(exist_ok=True)
    table = ["| workload | Headrace | Valkey | ratio | floor |", "| --- | --- | --- | --- | --- |"]
    print(*table, sep="\n", flush=True)
    for name in options.rows or [name for name, row in ROWS.items() if row.default]:
        figures = measure(ROWS[name], options.runs)
        lines = [line(*item) for item in figures.items()]
        print(*lines, sep="\n", flush=True)
        table += lines
        (RESULTS / f"{name}.json").write_text(json.dumps(figures, default=asdict))
        draw(figures, RESULTS / f"{name}.png")
    (RESULTS / "table.md").write_text("\n".join(table) + "\n")


if __name__ == "__main__":
    main()
