"""Google Cloud Storage over its JSON API: `open_bucket` gives a `Remote`. Needs the `gcs` extra."""

from storjfs.remote.gcs.options import Options
from storjfs.remote.gcs.remote import GcsRemote, open_bucket

__all__ = ["GcsRemote", "Options", "open_bucket"]
