import random

from storjfs.crypto.macaroon import Operation
from storjfs.remote.storj.names import Names


def test_a_key_that_is_allowed_unseen_can_be_written(grant):
    names, rng = Names(grant, "bucket", b"prefix"), random.Random(1)
    keys = [
        b"/".join(b"x" * rng.choice((0, 1, rng.randrange(255))) for _ in range(rng.randrange(1, 150)))
        for _ in range(300)
    ]
    allowed = [key for key in keys if names.surely_allows(Operation.WRITE, key)]
    assert 0 < len(allowed) < len(keys)
    for key in allowed:
        names.writable(key)
