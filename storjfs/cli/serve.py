"""`storjfs serve`: a satellite and its storage nodes on this machine."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from storjfs.server.app import Options, Server
    from storjfs.wire.address import HostPort

_LOOPBACK = "127.0.0.1"


@click.command()
@click.option("--data", required=True, metavar="DIR", type=Path, help="Where everything is kept.")
@click.option(
    "--listen",
    default=f"{_LOOPBACK}:7777",
    show_default=True,
    metavar="[HOST:]PORT",
    help="The satellite's address. The nodes take the ports that follow.",
)
@click.option("--nodes", type=int, metavar="N", help="Storage nodes.  [default: as last time, at first 1]")
@click.option("--rs", metavar="K/REPAIR/SUCCESS/TOTAL", help="Redundancy of new data, such as 29/35/80/110.")
@click.option(
    "--grpc", metavar="[HOST:]PORT", help="Also serve gRPC, with TLS unless on loopback or unix:/PATH."
)
@click.option("--advertise", metavar="HOST", help="The name or address that clients should dial.")
@click.option("--storj-limits", is_flag=True, help="Enforce the rates and quotas of a free Storj project.")
@click.option(
    "--copy-every",
    default="10m",
    show_default=True,
    metavar="DURATION",
    help="With several nodes, how often the database is copied to their disks.",
)
@click.option(
    "--scrub-every",
    default="7d",
    show_default=True,
    metavar="DURATION",
    help="How often every piece is read, and mended if it has rotted. 0 is never.",
)
@click.option(
    "--repair",
    is_flag=True,
    help="Rebuild lost and damaged pieces, and a lost database, and exit. The server may be running.",
)
@click.option("--check", is_flag=True, help="Verify the data folder of a stopped server, and exit.")
@click.option(
    "--revoke",
    type=Path,
    metavar="FILE",
    help="Revoke the grant or API key in FILE (- for standard input) and all derived from it, and exit.",
)
def serve(
    data: Path,
    listen: str,
    nodes: int | None,
    rs: str | None,
    grpc: str | None,
    advertise: str | None,
    storj_limits: bool,
    copy_every: str,
    scrub_every: str,
    repair: bool,
    check: bool,
    revoke: Path | None,
) -> None:
    """Host buckets on this machine, for storjfs, rclone and other Storj clients.

    Once the server is ready, DIR/access.grant holds the access grant.
    """
    import dataclasses
    import logging

    import trio

    from storjfs.cli import serve_upkeep
    from storjfs.messages.failure import Failure, explained
    from storjfs.server.errors import SetupError

    if check + repair + (revoke is not None) > 1:
        raise click.ClickException("give only one of --check, --repair and --revoke")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    try:
        if check:
            serve_upkeep.check(data)
        elif repair:
            serve_upkeep.repair(data)
        elif revoke:
            with explained():
                serve_upkeep.revoke(data, revoke)
        else:
            options = dataclasses.replace(
                _options(data, listen, nodes, rs, grpc, advertise, storj_limits),
                copy_seconds=_seconds("--copy-every", copy_every),
                scrub_seconds=_seconds("--scrub-every", scrub_every, may_be_never=True),
            )
            trio.run(_serve, options)
    except SetupError as error:
        raise Failure(str(error)) from None


def _seconds(option: str, text: str, *, may_be_never: bool = False) -> float:
    from storjfs.settings.units import parse_duration

    try:
        seconds = 0 if text.lower() in ("never", "off") else parse_duration(text)
    except ValueError as error:
        raise click.ClickException(f"{option}: {error}") from None
    if seconds < 1 and (seconds or not may_be_never):
        raise click.ClickException(f"{option} must be at least 1s")
    return seconds


def _options(
    data: Path,
    listen: str,
    nodes: int | None,
    rs: str | None,
    grpc: str | None,
    advertise: str | None,
    storj_limits: bool,
) -> "Options":
    from storjfs.server.app import MAX_NODES, Options
    from storjfs.server.limits import STORJ_LIMITS, Limits
    from storjfs.server.scheme import parse_scheme
    from storjfs.wire.address import AddressError, Endpoint, HostPort, UnixPath

    if nodes is not None and not 1 <= nodes <= MAX_NODES:
        raise click.ClickException(f"--nodes must be between 1 and {MAX_NODES}")
    grpc_endpoint: Endpoint | None = None
    if grpc is not None:
        is_path = grpc.startswith("unix:/")
        grpc_endpoint = UnixPath(grpc.removeprefix("unix:")) if is_path else _host_port("--grpc", grpc)
    if advertise is not None:
        try:
            advertise = HostPort.parse(str(HostPort(advertise.strip("[]"), 1))).host
            if advertise.count(":") == 1:
                raise AddressError
        except AddressError:
            raise click.ClickException(
                "--advertise takes a host name or an IP address, without a port"
            ) from None
    return Options(
        data=data,
        listen=_host_port("--listen", listen),
        grpc=grpc_endpoint,
        advertise=advertise,
        nodes=nodes,
        scheme=None if rs is None else parse_scheme(rs),
        limits=STORJ_LIMITS if storj_limits else Limits(),
    )


def _host_port(option: str, text: str) -> "HostPort":
    from storjfs.wire.address import AddressError, HostPort

    try:
        if text.startswith(":") and text[1:].isdecimal():  # elsewhere this means every address
            raise AddressError(f"write {text[1:]} for this machine alone, or 0.0.0.0{text} for all")
        return HostPort.parse(f"{_LOOPBACK}:{text}" if text.isdecimal() else text)
    except AddressError as error:
        raise click.ClickException(f"{option}: {error}") from None


async def _serve(options: "Options") -> None:
    import signal

    import trio

    from storjfs.server.app import running
    from storjfs.server.scheme import format_scheme

    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with running(options) as server:
            for address in server.addresses:
                click.echo(f"Satellite: {address}")
            click.echo(
                f"Nodes: {len(server.nodes)}, with redundancy {format_scheme(server.satellite.scheme)}"
            )
            _advise(server)
            if options.listen and options.listen.host in ("0.0.0.0", "::") and options.advertise is None:
                click.echo("Only this machine can use the grant: name it with --advertise HOST for others.")
            click.echo(f"Ready. The access grant is in {server.folder.grant}")
            await anext(signals)


def _advise(server: "Server") -> None:
    """The log has named each disk that is in trouble. This says what follows from that."""
    from storjfs.server.disks import Condition

    scheme, troubles = server.satellite.scheme, list(filter(None, server.satellite.pieces.disks.survey()))
    usable = len(server.nodes) - len(troubles)
    if any(trouble.condition is not Condition.FULL for trouble in troubles):
        click.echo("Bring back the disks named above, or replace them and run this with --repair.")
    if usable < scheme.success_threshold:
        needed = scheme.success_threshold
        click.echo(f"Files over 4 KiB cannot be stored: {usable} nodes take pieces, of the {needed} needed.")
        if usable >= scheme.min_req:
            lower = f"{scheme.min_req}/{min(scheme.repair_threshold, usable)}/{usable}/{scheme.total}"
            click.echo(f"To store them meanwhile, with less redundancy, start with --rs {lower}.")


if __name__ == "__main__":
    serve()
