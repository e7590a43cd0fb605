"""`storjfs usage`."""

import json
import re

import click

from storjfs.cli import progress
from storjfs.cli.display import note, say
from storjfs.cli.drain import drain_or_warn
from storjfs.cli.options import ANY_PATH
from storjfs.daemon.control.client import connect
from storjfs.daemon.control.protocol import Message
from storjfs.messages.wording import counted, size

STORJ_PRICE = 7.0  # dollars a TB-month, from July 2026
_TB = 10**12

_ROWS = [
    ("Files", "files", "bytes"),
    ("Old versions", "old_versions", "old_bytes"),
    ("Abandoned or running uploads", "abandoned_uploads", "abandoned_bytes"),
    ("Folder markers and records", "other_objects", "other_bytes"),
]


def _price(text: str) -> float:
    if not (match := re.fullmatch(r"\$?([0-9]{1,9}(?:\.[0-9]{1,9})?)", text.strip())):
        raise ValueError(f"{text!r} is not a price; give dollars for a TB a month, such as 7 or 12.50")
    return float(match[1])


@click.command()
@click.argument("path", type=ANY_PATH)
@click.option(
    "--price",
    type=_price,
    metavar="DOLLARS",
    envvar="STORJFS_PRICE",
    help=f"For a TB a month. Else STORJFS_PRICE, else Storj's {STORJ_PRICE:g}; gs:// has no default.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def usage(path: str, price: float | None, as_json: bool) -> None:
    """Show what a file or folder takes in the bucket, and what that costs."""
    daemon, inside = connect(path)
    with daemon:
        drain_or_warn(daemon)
        with progress.showing("Counting") as report:
            tally = daemon.call("usage", path=inside, on_progress=report)
    if price is None and tally["store"] == "storj":
        price = STORJ_PRICE
    tally |= {"price": price, "monthly_cost": None if price is None else tally["billed_bytes"] / _TB * price}
    if unread := tally["undecryptable"]:
        note(f"Warning: {counted(unread, 'object')} cannot be decrypted, and so cannot be counted.")
    if as_json:
        click.echo(json.dumps(tally))
    else:
        _show(tally)


def _show(tally: Message) -> None:
    for title, count, amount in _ROWS:
        say(f"{title:<28}  {tally[count]:>11,}  {size(tally[amount]):>10}")
    if tally["largest"]:
        say("")
        say(f"{'Current':>10}  {'Old':>10}  Largest folders")
    for folder in tally["largest"]:
        say(f"{size(folder['bytes']):>10}  {size(folder['old_bytes']):>10}  {folder['path']}")
    say("")
    if (cost := tally["monthly_cost"]) is None:
        say("Give --price for an estimate of the bill.")
        return
    amount = "under $0.01" if 0 < cost < 0.01 else f"about ${cost:,.2f}"
    where = "On Storj, storing" if tally["store"] == "storj" else "Storing"
    billed = size(tally["billed_bytes"])
    say(f"{where} this costs {amount} a month: {billed} billed, at ${tally['price']:g} a TB.")
