"""The Storj client: `open_project` gives a project, and the project a `Remote` for each bucket and prefix."""

from storjfs.remote.storj.buckets import Bucket, Versioning
from storjfs.remote.storj.options import Options
from storjfs.remote.storj.project import Project, open_project, request_grant

__all__ = ["Bucket", "Options", "Project", "Versioning", "open_project", "request_grant"]
