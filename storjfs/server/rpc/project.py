"""Calls about the project and its keys."""

from storjfs.crypto.errors import FormatError
from storjfs.crypto.macaroon import Macaroon
from storjfs.server import clock
from storjfs.server.access import Caller
from storjfs.server.errors import invalid
from storjfs.server.satellite import Satellite
from storjfs.wire.errors import Code, RpcError
from storjfs.wire.pb import metainfo_pb2 as pb


def project_info(
    satellite: Satellite, caller: Caller, request: pb.ProjectInfoRequest
) -> pb.ProjectInfoResponse:
    project = satellite.project
    response = pb.ProjectInfoResponse(project_salt=project.salt, project_public_id=project.public_id)
    clock.stamp(response.project_created_at, project.created)
    return response


def revoke_api_key(
    satellite: Satellite, caller: Caller, request: pb.RevokeAPIKeyRequest
) -> pb.RevokeAPIKeyResponse:
    try:
        api_key = Macaroon.parse(request.api_key)
    except FormatError:
        raise invalid("API key to revoke is not a macaroon") from None
    tails = satellite.project.lineage(api_key)
    if tails is None:
        raise invalid("Macaroon to revoke invalid")
    if caller.api_key.tail not in tails[:-1]:
        raise RpcError(Code.PERMISSION_DENIED, "Unauthorized attempt to revoke macaroon")
    satellite.project.revoke(api_key)
    return pb.RevokeAPIKeyResponse()
