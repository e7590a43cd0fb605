"""The one project that a server hosts: identities, secrets and settings that last as long as its data."""

import os
from typing import Any

from storjfs.crypto.errors import CryptoError
from storjfs.crypto.grant import Grant
from storjfs.crypto.identity import Identity
from storjfs.crypto.macaroon import Macaroon
from storjfs.crypto.paths import KeyStore
from storjfs.server import clock
from storjfs.server.database import Database
from storjfs.server.objects import PENDING, Object
from storjfs.server.scheme import parse_scheme
from storjfs.wire.pb.pointerdb_pb2 import RedundancyScheme


class Project:
    """Make one inside a transaction: whatever is missing is generated and stored."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.identity = Identity.from_pem(self._keep("identity", Identity.generate().to_pem()))
        self.salt: bytes = self._keep("salt", os.urandom(32))
        self.public_id: bytes = self._keep("public id", os.urandom(16))
        self.created: int = self._keep("created", clock.now())
        self.token_secret: bytes = self._keep("token secret", os.urandom(32))
        self._root_key: bytes = self._keep("root key", os.urandom(32))

    def get(self, name: str) -> Any:
        return self._database.value("SELECT value FROM settings WHERE name = ?", (name,))

    def set(self, name: str, value: object) -> None:
        if self.get(name) != value:
            self._database.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, value))

    def scheme(self) -> RedundancyScheme | None:
        """That of new data, as it was last served."""
        text = self.get("scheme")
        return parse_scheme(text) if text else None

    def name_of(self, record: Object) -> str:
        """For its owner, who has lost it. It can hold any character."""
        try:
            key = os.fsdecode(KeyStore(self._root_key).decrypt(record.bucket, record.key).plain_path)
        except CryptoError:
            key = f"(under another passphrase; {record.plain_size:,} bytes)"
        kind = " (an unfinished upload)" if record.status == PENDING else " (an old version)"
        return f"{record.bucket.decode()}/{key}{kind * (not record.latest)}"

    def _keep(self, name: str, fresh: object) -> Any:
        self._database.execute("INSERT OR IGNORE INTO settings VALUES (?, ?)", (name, fresh))
        return self.get(name)

    def node_count(self) -> int:
        return int(self._database.value("SELECT count(*) FROM nodes"))

    def node_identities(self) -> list[Identity]:
        rows = self._database.execute("SELECT identity FROM nodes ORDER BY number")
        return [Identity.from_pem(pem) for (pem,) in rows]

    def add_node(self, number: int) -> Identity:
        identity = Identity.generate()
        self._database.execute("INSERT INTO nodes VALUES (?, ?)", (number, identity.to_pem()))
        return identity

    def grant(self, satellite_address: str) -> Grant:
        """Full access. Its API key is replaced once revoked; its encryption key never changes."""
        row = self._database.execute("SELECT secret, head FROM api_keys ORDER BY rowid DESC").fetchone()
        api_key = Macaroon.mint(*row) if row else None
        if api_key is None or self.is_revoked([api_key.tail]):
            secret = os.urandom(32)
            api_key = Macaroon.mint(secret)
            self._database.execute("INSERT INTO api_keys VALUES (?, ?)", (api_key.head, secret))
        return Grant(satellite_address, api_key, KeyStore(self._root_key))

    def lineage(self, api_key: Macaroon) -> list[bytes] | None:
        """The tails of the key's ancestors and its own, or None unless this project issued it."""
        secret = self._database.value("SELECT secret FROM api_keys WHERE head = ?", (api_key.head,))
        return api_key.tails(secret) if secret and api_key.verify(secret) else None

    def is_revoked(self, tails: list[bytes]) -> bool:
        return any(self._database.value("SELECT 1 FROM revoked_tails WHERE tail = ?", (t,)) for t in tails)

    def revoke(self, api_key: Macaroon) -> None:
        self._database.execute("INSERT OR IGNORE INTO revoked_tails VALUES (?)", (api_key.tail,))
