"""Draws the ratios that `compare.py --json` saved: plot.py RESULTS.json... PICTURE.svg"""

import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from compare import medians


def main(results: list[Path], picture: Path) -> None:
    ratios: dict[str, float] = {}
    for path in results:
        round_trip, runs = list(json.loads(path.read_text()).items())[-1]
        (name, ours), (rival, theirs) = [(client, medians(each)) for client, each in runs.items()][:2]
        ratios |= {row: c["seconds"] / ours[row]["seconds"] for row, c in theirs.items() if not c["failed"]}
    plt.rcParams["svg.fonttype"] = "none"
    figure, axes = plt.subplots(figsize=(7, 0.35 * len(ratios) + 1), layout="constrained")
    bars = axes.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, color="#2f6fde")
    axes.bar_label(bars, [f"{ratio:.1f}" for ratio in ratios.values()], padding=3)
    axes.set_xscale("log")
    axes.set_xlim(min(1, *ratios.values()) / 1.5, max(ratios.values()) * 1.6)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.invert_yaxis()
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(f"{name}, times as fast as {rival} ({round_trip} ms round trip)")
    figure.savefig(picture, metadata={"Date": None})


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:-1]], Path(sys.argv[-1]))
