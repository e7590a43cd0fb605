"""`storjfs bucket`."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

import click

from storjfs.cli.display import note, say
from storjfs.cli.options import place_options
from storjfs.messages.failure import Failure
from storjfs.remote.errors import BucketNotFound, PermissionDenied, Rejected
from storjfs.settings import grants
from storjfs.settings.location import Location

if TYPE_CHECKING:
    from storjfs.remote.storj import Project

T = TypeVar("T")


@click.group()
def bucket() -> None:
    """List, create and delete buckets, and set versioning."""


@bucket.command("list")
@place_options
def list_buckets(access: str | None, local: bool) -> None:
    """Print the buckets' names, one on each line."""
    found = _ask(access, local, lambda project: project.list_buckets())
    for each in found:
        say(each.name)
    if not found:
        note("There are no buckets. Make one with `storjfs bucket create NAME`.")


@bucket.command()
@click.argument("name")
@place_options
def create(name: str, access: str | None, local: bool) -> None:
    """Create a bucket, unless it exists."""
    name = _bucket_name(name)
    created = _ask(access, local, lambda project: project.create_bucket(name))
    say(f"Created the bucket {name}." if created else f"The bucket {name} exists already.")


@bucket.command()
@click.argument("name")
@click.option("--force", is_flag=True, help="Also delete every object and version in it, for good.")
@place_options
def delete(name: str, force: bool, access: str | None, local: bool) -> None:
    """Delete an empty bucket."""
    name = _bucket_name(name)

    async def delete_it(project: "Project") -> None:
        if not await project.bucket_exists(name):
            raise BucketNotFound
        try:
            await project.delete_bucket(name, with_objects=force)
        except Rejected as error:
            raise Failure(f"{error}{'; --force deletes all it holds' * (not force)}") from None
        except PermissionDenied as error:
            hint = "; it also refuses --force for a bucket with Object Lock" * force
            raise Failure(f"{error}{hint}") from None

    _ask(access, local, delete_it)
    say(f"Deleted the bucket {name}.")


@bucket.command()
@click.argument("name")
@click.argument("switch", type=click.Choice(["on", "off"], case_sensitive=False), required=False)
@place_options
def versioning(name: str, switch: str | None, access: str | None, local: bool) -> None:
    """Show or set whether a bucket keeps old versions.

    Prints on, off, suspended (it was on, and the versions from then stay) or unsupported.
    """
    name = _bucket_name(name)

    async def settle(project: "Project") -> str:
        state = (await project.get_versioning(name)).name
        if switch and (switch == "on") != (state == "ENABLED"):
            await project.set_versioning(name, switch == "on")
            state = (await project.get_versioning(name)).name
        return "on" if state == "ENABLED" else state.lower()

    say(_ask(access, local, settle))


def _bucket_name(text: str) -> str:
    location = Location.parse(text)
    if location.prefix or location.scheme != "sj":
        raise Failure(f"{text!r} is not a Storj bucket's name alone")
    return location.bucket


def _ask(access: str | None, local: bool, question: Callable[["Project"], Awaitable[T]]) -> T:
    import trio

    from storjfs.daemon.remotes.opening import open_storj

    async def ask() -> T:
        async with open_storj(grant) as project:
            try:
                return await question(project)
            except BucketNotFound:
                raise Failure("the bucket does not exist; `storjfs bucket list` shows the names") from None

    grant = grants.choose(access, local)
    if grant is None and not local:
        note(grants.embedded_notice(local))
    return trio.run(ask)
