"""A bucket on either fake, for tests of the remote and of real mounts."""

from collections import Counter

from storjfs.remote.gcs import Options, open_bucket
from tests.support.outside import Place


class GcsPlace(Place):
    def __init__(self, server, *, versioned=False, parts_bucket=None, **kind):
        self.server = server
        self.bucket = server.make_bucket(versioned, **kind)
        self.parts_bucket = parts_bucket
        self.location = f"gs://{self.bucket}"
        self.env = {"STORAGE_EMULATOR_HOST": server.endpoint}
        self.rclone_root = f":gcs:{self.bucket}/"
        self.rclone_env = {
            "RCLONE_GCS_ENDPOINT": f"{server.endpoint}/storage/v1/",
            "RCLONE_GCS_ANONYMOUS": "true",
            **self.env,
        }

    def open_remote(self, prefix=b"", tokens=None, **options):
        chosen = Options(self.server.endpoint, self.parts_bucket, **options)
        return open_bucket(self.bucket, prefix, bytes(32), tokens, chosen)

    def names(self):
        """Everything that the server holds for this place, the parts of uploads included."""
        buckets = filter(None, (self.bucket, self.parts_bucket))
        return [name for bucket in buckets for name in self.server.names(bucket)]

    @property
    def store(self):
        """On the strict fake only."""
        return self.server.buckets[self.bucket]

    def counts(self):
        return Counter(self.store.counts)
