"""The grants that a server writes into its data folder, and revoking a key from there."""

from collections.abc import Sequence

from storjfs.crypto.errors import FormatError
from storjfs.crypto.grant import Grant
from storjfs.crypto.macaroon import Macaroon
from storjfs.server.database import Database
from storjfs.server.errors import SetupError
from storjfs.server.flush import write_private_file
from storjfs.server.folder import DataFolder
from storjfs.server.project import Project


def write_grants(folder: DataFolder, database: Database, project: Project, addresses: Sequence[str]) -> None:
    """The first address goes into access.grant, which is written last as the sign of being ready."""
    with database.transaction():
        main, *others = (project.grant(address).serialize() + "\n" for address in addresses)
        project.set("addresses", " ".join(addresses))
    database.flush_now()
    if others:
        write_private_file(folder.grpc_grant, others[0])
    else:
        folder.grpc_grant.unlink(missing_ok=True)
    write_private_file(folder.grant, main)


def revoke(folder: DataFolder, text: str) -> bool:
    """Revoke a grant or API key, and all derived from it, whether or not the server runs.

    Gives True if it was the server's own key, which is then replaced in the folder's grants.
    """
    try:
        api_key = Grant.parse(text).api_key
    except FormatError as error:
        try:
            api_key = Macaroon.from_text(text)
        except FormatError:
            raise SetupError(f"cannot revoke that: {error}") from None
    with folder.open_database(create=False) as database, folder.explained():
        with database.transaction():
            project = Project(database)
            if project.lineage(api_key) is None:
                raise SetupError(f"that key was not issued by the server of {folder.path}")
            was_own = not api_key.raw_caveats and not project.is_revoked([api_key.tail])
            project.revoke(api_key)
        database.flush_now()
        if was_own:
            write_grants(folder, database, project, project.get("addresses").split())
    return was_own
