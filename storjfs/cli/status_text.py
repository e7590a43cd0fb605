"""A mount's status, for people."""

from collections.abc import Iterable, Iterator

import click

from storjfs.daemon.control.protocol import Message
from storjfs.daemon.left_behind import LeftBehind
from storjfs.messages.wording import counted, duration, in_the_bucket, printable, size

MAX_NOTICES_SHOWN = 10

Row = tuple[str, str, str | None]  # a label, its text and a colour


def render(report: Message) -> str:
    """A daemon of an earlier release may still be running, and lacks the fields that are read with `get`."""
    return _block(f"{report['source']} on {report['mountpoint']}", _rows(report))


def render_left(left: LeftBehind) -> str:
    rows: list[Row] = [("Not sent", left.amount, "red"), ("Kept in", left.state_dir, None)]
    if left.may_be_sent:
        rows.append(("To send", left.mount_command, None))
    return _block(f"Not mounted: {left.place}", [*rows, ("To save", left.rescue_command, None)])


def _block(title: str, rows: Iterable[Row]) -> str:
    lines = [
        f"  {click.style(f'{label:<10}', dim=True)}{click.style(printable(text), fg=colour)}"
        for label, text, colour in rows
    ]
    return "\n".join([click.style(printable(title), bold=True), *lines])


def _state(report: Message) -> Row:
    if not report["online"]:
        state, colour = "offline, retrying", "yellow"
    elif report.get("refusal"):
        state, colour = "refused by the store", "red"
    else:
        state, colour = ("online, with errors", "red") if report["errors"] else ("online", "green")
    state += ", read-only" * report["read_only"] + ", unmounted and finishing" * (not report["mounted"])
    return "State", state, colour


def _store(report: Message) -> Row:
    match report.get("store"):
        case "embedded":
            return (
                "Store",
                f"the embedded store, on this machine only, in {report['store_address']}",
                "yellow",
            )
        case "storj":
            return "Store", f"the satellite at {report['store_address']}", None
        case "gcs":
            return "Store", "Google Cloud Storage", None
    return "Store", "not known, for an earlier release made this mount; it may be the embedded store", None


def _rows(report: Message) -> Iterator[Row]:
    yield _store(report)
    yield _state(report)
    yield "Pending", _pending(report), None
    yield "Rate", f"{size(report['send_rate'])}/s up, {size(report['fetch_rate'])}/s down", None
    yield "Cache", f"{size(report['state_bytes'])} of {size(report['state_limit'])}", None
    if refused := report.get("refused_writes"):
        yield "", f"{counted(refused, 'write')} failed for want of room", "yellow"
    if (pins := report["pins"])["paths"]:
        names = ", ".join(path or "." for path in pins["paths"][:MAX_NOTICES_SHOWN])
        names += ", ..." * (len(pins["paths"]) > MAX_NOTICES_SHOWN)
        yield "Pinned", f"{size(pins['cached_bytes'])} of {size(pins['total_bytes'])} cached: {names}", None
    if pins["problem"]:
        yield "", pins["problem"], "yellow"
    totals = f"{size(report['bytes_sent'])} sent, {size(report['bytes_fetched'])} fetched"
    yield "Totals", f"{counted(report['requests'], 'request')}, {totals}", None
    if report["undecryptable"]:
        yield "Hidden", f"{counted(report['undecryptable'], 'object')} under another passphrase", "yellow"
    for warning in report.get("warnings", ()):
        yield "Warning", warning, "yellow"
    if (refusal := report.get("refusal")) and report["errors"][0]["message"] != refusal:
        yield "Error", refusal, "red"
    for label, field, colour in (
        ("Error", "errors", "red"),
        ("Conflict", "conflicts", "yellow"),
        ("Rescue", "rescuable", "yellow"),
    ):
        for notice in report[field][-MAX_NOTICES_SHOWN:]:
            yield label, ": ".join(filter(None, [notice["path"], notice["message"]])), colour
        if len(report[field]) > MAX_NOTICES_SHOWN:
            yield "", "and more: see --json, or --pending", colour
    yield "Log", report["log"], None


def _pending(report: Message) -> str:
    if not report["pending_files"]:
        return _nothing_pending(report)
    text = f"{counted(report['pending_files'], 'change')}, {size(report['pending_bytes'])}"
    return (
        text if report["seconds_left"] is None else f"{text}, about {duration(report['seconds_left'])} left"
    )


def _nothing_pending(report: Message) -> str:
    if report["errors"] or report["rescuable"]:
        return f"nothing, but see {'Error' if report['errors'] else 'Rescue'}"
    if open_files := report.get("open_files"):  # the kernel may hold writes that the daemon has not seen
        return f"nothing yet, with {counted(open_files, 'file')} open for writing"
    return f"nothing: everything is {in_the_bucket(report.get('store'))}"
