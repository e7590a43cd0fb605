"""`storjfs serve`: a satellite and its storage nodes on this machine."""

from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

if TYPE_CHECKING:
    from storjfs.server.app import Options
    from storjfs.wire.address import HostPort

_MAX_GRANT_SIZE = 64 * 1024


@click.command()
@click.option("--data", required=True, metavar="DIR", type=Path, help="Where everything is kept.")
@click.option(
    "--listen",
    default="127.0.0.1:7777",
    show_default=True,
    metavar="HOST:PORT",
    help="The satellite's address. The nodes take the ports that follow.",
)
@click.option("--nodes", type=int, metavar="N", help="Storage nodes.  [default: as last time, at first 1]")
@click.option("--rs", metavar="K/REPAIR/SUCCESS/TOTAL", help="Redundancy of new data, such as 29/35/80/110.")
@click.option(
    "--grpc", metavar="HOST:PORT", help="Also serve gRPC, with TLS unless on loopback or unix:/PATH."
)
@click.option("--advertise", metavar="HOST", help="The name or address that clients should dial.")
@click.option("--storj-limits", is_flag=True, help="Enforce the rates and quotas of a free Storj project.")
@click.option("--check", is_flag=True, help="Verify the data folder of a stopped server, and exit.")
@click.option(
    "--revoke",
    type=click.File("rb"),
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
    check: bool,
    revoke: BinaryIO | None,
) -> None:
    """Host buckets on this machine, for storjfs, rclone and other Storj clients.

    Once the server is ready, DIR/access.grant holds the access grant.
    """
    import logging

    import trio

    from storjfs.server.errors import SetupError

    if check and revoke:
        raise click.ClickException("give either --check or --revoke")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    try:
        if check:
            _check(data)
        elif revoke:
            _revoke(data, revoke)
        else:
            trio.run(_serve, _options(data, listen, nodes, rs, grpc, advertise, storj_limits))
    except SetupError as error:
        raise click.ClickException(str(error)) from None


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
        return HostPort.parse(text)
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
            if options.listen and options.listen.host in ("0.0.0.0", "::") and options.advertise is None:
                click.echo("Only this machine can use the grant: name it with --advertise HOST for others.")
            click.echo(f"Ready. The access grant is in {server.folder.grant}")
            await anext(signals)


def _check(data: Path) -> None:
    from storjfs.server.check import check
    from storjfs.server.folder import DataFolder

    report = check(DataFolder(data), click.echo)
    click.echo(
        f"Checked {report.objects} objects, {report.segments} segments ({report.stored_bytes} bytes) "
        f"and {report.pieces} pieces."
    )
    if report.stray_pieces:
        click.echo(f"{report.stray_pieces} more pieces belong to no segment. The server will remove them.")
    if report.problems:
        raise click.ClickException(
            f"found {report.problems} problems: restore the files from a backup, or upload the objects again"
        )
    click.echo("No problems found.")


def _revoke(data: Path, file: BinaryIO) -> None:
    from storjfs.server.folder import DataFolder
    from storjfs.server.grants import revoke

    folder = DataFolder(data)
    replaced = revoke(folder, file.read(_MAX_GRANT_SIZE).decode(errors="replace").strip())
    click.echo("Revoked, with every grant derived from it.")
    if replaced:
        click.echo(f"That was the server's own key. {folder.grant} now holds a new one for the same data.")


if __name__ == "__main__":
    serve()
