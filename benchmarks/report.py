"""Turns the runs of a comparison into a Markdown table."""

import statistics

from workloads import Results

Cells = list[dict[str, float]]  # one client's figures for one row, a set for each run


def table(runs: dict[str, list[Results]], *, with_traffic: bool) -> str:
    """Medians, with a figure for each client. A ratio is a rival's seconds over the first client's."""
    first, *rivals = runs
    heads = ["Work", "Seconds", *(f"Times as fast as {name}" for name in rivals), "CPU seconds", "Peak MB"]
    heads += ["Requests", "MB on the wire"] * with_traffic
    lines = [heads, ["---"] * len(heads)]
    for row in runs[first][0]:
        cells = [[results[row] for results in each] for each in runs.values()]
        line = [row, ", ".join(map(_seconds, cells)), *(_ratio(cells[0], theirs) for theirs in cells[1:])]
        line += [_medians(cells, ".1f", "cpu"), _medians(cells, ",.0f", "peak", unit=1e6)]
        if with_traffic:
            line += [
                _medians(cells, ",.0f", "requests"),
                _medians(cells, ",.1f", "sent", "fetched", unit=1e6),
            ]
        lines.append(line)
    every = [cell for each in runs.values() for results in each for cell in results.values()]
    stolen = sum(cell["stolen"] for cell in every) / sum(cell["seconds"] for cell in every)
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return f"{text}\nThe host took {stolen:.2f} CPU seconds a second for others.\n"


def _short(number: float) -> str:
    return f"{number:.{2 if number < 10 else 1 if number < 100 else 0}f}"


def _failed(cells: Cells) -> bool:
    return any(cell["failed"] for cell in cells)


def _seconds(cells: Cells) -> str:
    return "failed" if _failed(cells) else _short(statistics.median(cell["seconds"] for cell in cells))


def _ratio(ours: Cells, theirs: Cells) -> str:
    """Of the medians, then the least and the most within one run."""
    if _failed(ours) or _failed(theirs):
        return ""
    own, other = ([cell["seconds"] for cell in cells] for cells in (ours, theirs))
    each = [a / b for a, b in zip(other, own, strict=True)]
    spread = f" ({_short(min(each))} to {_short(max(each))})" * (len(each) > 1)
    return _short(statistics.median(other) / statistics.median(own)) + spread


def _medians(clients: list[Cells], form: str, *keys: str, unit: float = 1) -> str:
    sums = ([sum(cell[key] for key in keys) for cell in cells] for cells in clients)
    return ", ".join(format(statistics.median(each) / unit, form) for each in sums)
