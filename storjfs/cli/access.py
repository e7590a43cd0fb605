"""`storjfs access`: the saved grants."""

import os
import re
import sys
from pathlib import Path

import click

from storjfs.cli.display import note, say
from storjfs.crypto.grant import Grant
from storjfs.daemon.left_behind import left_behind
from storjfs.messages.failure import Failure
from storjfs.settings import grants, rclone
from storjfs.settings.lifetimes import grant_warnings, span
from storjfs.settings.textfile import bare_token, is_quoted, read_text
from storjfs.settings.units import format_time


@click.group()
def access() -> None:
    """Save and choose access grants."""


_REPLACE = click.option("--replace", is_flag=True, help="Put it in the place of the grant of that name.")


@access.command("import")
@click.argument("name")
@click.argument("source", metavar="[GRANT|FILE|UPLINK-NAME|REMOTE:]", required=False)
@click.option("--remote", metavar="NAME", help="Which remote to take from rclone's config.")
@_REPLACE
def import_grant(name: str, source: str | None, remote: str | None, replace: bool) -> None:
    """Save a grant under a name.

    FILE holds a grant or rclone's config, and REMOTE: is a remote in rclone's usual config. With no source
    it takes the grant of that name from the uplink CLI if there is one, and else asks.
    """
    _check_name(name, grants.load(), replace)
    if source and source.endswith(":") and not os.path.exists(source):
        remote, source = source[:-1], None
    if remote is not None and source is None:
        source = str(rclone.config_file().absolute())
        if not os.path.exists(source):
            raise Failure(f"rclone has no config at {source}; give the file that `rclone config file` names")
    if source is None and name in (theirs := grants.uplink_grants()):
        grant = grants.parse(theirs[name], f"uplink's grant {name!r}")
        note(f"Taking the grant {name!r} from the uplink CLI.")
    elif source is None and sys.stdin.isatty():
        grant = grants.parse(click.prompt("Access grant", hide_input=True, err=True), "what you entered")
    else:
        grant = _imported("-" if source is None else source, name, remote)
    _save(name, grant, replace)


def _imported(source: str, name: str, remote: str | None) -> Grant:
    path = os.path.expanduser(source)
    if source in grants.load().grants or not (source == "-" or os.path.exists(path)):
        return grants.resolve(source, "the grant")
    text, origin = read_text(Path(path)), "standard input" if source == "-" else path
    if not text.strip():
        raise Failure(f"{origin} is empty; give a grant, a file that holds one, or rclone's REMOTE:")
    if not rclone.is_config(text):
        return grants.parse(text, origin)
    chosen, found = rclone.credentials(text, origin, remote and remote.removesuffix(":"), name)
    note(f"Taking rclone's remote {chosen!r}.")
    if isinstance(found, str):
        return grants.parse(found, f"{origin}, [{chosen}]")
    if doubt := _doubt_about(found.passphrase):
        note(f"Warning: its passphrase has {doubt}, which count as part of it, as they do for rclone.")
    return _derive(found)


def _derive(login: rclone.Login) -> Grant:
    import trio

    from storjfs.remote.storj import request_grant

    return trio.run(request_grant, rclone.full_address(login.satellite), login.api_key, login.passphrase)


@access.command()
@click.argument("name")
@click.option(
    "--satellite", metavar="ID@HOST:PORT", prompt="Satellite address", help="As the web console shows it."
)
@click.option(
    "--api-key", metavar="KEY|FILE", prompt="API key", hide_input=True, help="Asked for if left out."
)
@click.option(
    "--passphrase-file", metavar="FILE", help="Read the passphrase there, or with - from the input."
)
@_REPLACE
def create(name: str, satellite: str, api_key: str, passphrase_file: str | None, replace: bool) -> None:
    """Make a grant from an API key and a passphrase.

    The passphrase never leaves this machine. Without it, or the grant, nobody can read the files again.
    """
    _check_name(name, grants.load(), replace)
    if os.path.exists(api_key):
        api_key = read_text(Path(api_key))
    elif not grants.is_typed_out(api_key):
        raise Failure("the API key is too short, and no file has that name; copy the whole key again")
    passphrase = read_passphrase(Path(passphrase_file)) if passphrase_file else _ask_passphrase()
    _save(name, _derive(rclone.Login(bare_token(satellite), bare_token(api_key), passphrase)), replace)


def read_passphrase(path: Path) -> str:
    """A misread passphrase makes a grant that works and sees no files, so anything doubtful is refused."""
    lines = [line for line in read_text(path).split("\n") if line.strip()]
    if len(lines) != 1:
        raise Failure(f"{path} must hold the passphrase on one line, and has {len(lines)} lines of text")
    if doubt := _doubt_about(lines[0]):
        raise Failure(
            f"the passphrase in {path} has {doubt}, which may or may not belong to it; "
            "remove them, or leave out --passphrase-file and type it exactly"
        )
    return lines[0]


def _doubt_about(passphrase: str) -> str | None:
    doubts = [
        ("\0" in passphrase, "NUL bytes"),
        (passphrase != passphrase.strip(), "spaces at its ends"),
        (is_quoted(passphrase), "quotes around it"),
        (not passphrase.isprintable(), "invisible characters"),
    ]
    return next((doubt for is_doubtful, doubt in doubts if is_doubtful), None)


def _ask_passphrase() -> str:
    if not sys.stdin.isatty():
        raise Failure("there is no terminal to ask for the passphrase; give --passphrase-file")
    return str(click.prompt("Passphrase", hide_input=True, confirmation_prompt="Passphrase again", err=True))


@access.command("list")
def list_grants() -> None:
    """List the saved grants, without their secrets. A star marks the default."""
    saved = grants.load()
    rows = [(name, text, "") for name, text in sorted(saved.grants.items())]
    rows += [
        (name, text, " (uplink's)")
        for name, text in grants.uplink_grants().items()
        if name not in saved.grants
    ]
    for name, text, origin in rows:
        try:
            summary = describe(grants.parse(text, "unreadable"))
        except Failure as failure:
            summary = failure.message
        width = max(len(row[0]) for row in rows)
        say(f"{'*' if name == saved.default else ' '} {name:<{width}}  {summary}{origin}")
    if not rows:
        note("No grants are saved. Save one with `storjfs access import NAME`.")


def describe(grant: Grant) -> str:
    places = [
        os.fsdecode(bucket + b"/" + entry.plain_path).rstrip("/") for bucket, entry in grant.keys.entries
    ]
    parts = [grant.satellite_address.rpartition("@")[2]]
    parts.append("all buckets" if grant.keys.root_key else f"only {', '.join(places)}")
    for right in ("read", "write", "list", "delete"):
        if any(getattr(caveat, f"disallow_{right}s") for caveat in grant.api_key.caveats):
            parts.append(f"no {right}")
    if (end := grant.api_key.not_after_ns) is not None:
        parts.append(f"until {format_time(end)}")
    if (ttl := grant.api_key.max_object_ttl_ns) is not None:
        parts.append(f"files expire after {span(ttl)}")
    return ", ".join(parts)


@access.command()
@click.argument("name")
def use(name: str) -> None:
    """Make a saved grant the default."""
    with grants.editing() as saved:
        _check_saved(name, saved)
        saved.default = name
    say(f"{name} is now the default.")


@access.command()
@click.argument("name")
def remove(name: str) -> None:
    """Forget a saved grant. That does not revoke it."""
    with grants.editing() as saved:
        _check_saved(name, saved)
        del saved.grants[name]
        if was_default := saved.default == name:
            saved.default = None
    say(f"Removed {name}.")
    for left in left_behind():
        if left.note and left.note.access == name:
            note(f"Warning: work for {left.place} is unsent, and needs a grant with the same passphrase.")
    if was_default:
        note("There is no default now, so mounts use the embedded store until `storjfs access use NAME`.")


def _save(name: str, grant: Grant, replace: bool) -> None:
    with grants.editing() as saved:
        _check_name(name, saved, replace)
        if replaces := name in saved.grants:
            _check_same_keys(name, grants.parse(saved.grants[name], f"the saved grant {name!r}"), grant)
        had_default = saved.default is not None
        saved.grants[name] = grant.serialize()
        saved.default = saved.default or name
    say(f"Saved {name} ({describe(grant)}) in {grants.grants_file()}.")
    if not had_default:
        say("It is the default now. For the embedded store, add --local.")
    if replaces:
        say("A running mount keeps the old grant until you mount it again.")
    for warning in grant_warnings(grant):
        note(warning)


def _check_same_keys(name: str, old: Grant, new: Grant) -> None:
    """The old grant may hold the only copy of the key to the files, and to what a mount has not sent."""
    if old.keys != new.keys:
        raise Failure(
            f"this grant has other keys than {name}: another project, passphrase or set of folders. "
            f"Save it under another name, and remove {name} only when you are sure that you can do without it"
        )


def _check_name(name: str, saved: grants.SavedGrants, replace: bool) -> None:
    if len(name) > grants.MAX_NAME_LENGTH or not re.fullmatch(r"\w[\w.-]*", name):
        raise Failure(
            f"the name comes first, and has up to {grants.MAX_NAME_LENGTH} letters, digits, . _ and -"
        )
    if name in saved.grants and not replace:
        raise Failure(f"a grant named {name} exists; choose another name, or add --replace")


def _check_saved(name: str, saved: grants.SavedGrants) -> None:
    if name not in saved.grants:
        raise Failure("no grant of that name is saved; see `storjfs access list` and `storjfs access import`")
