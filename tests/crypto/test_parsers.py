"""Whatever a parser is fed, it gives a value or an error of its own."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from storjfs.crypto import base58check
from storjfs.crypto.ciphers import Cipher
from storjfs.crypto.errors import CryptoError, FormatError
from storjfs.crypto.grant import Grant, Permission
from storjfs.crypto.identity import Identity, PeerIdentity
from storjfs.crypto.macaroon import Action, Macaroon, Operation
from storjfs.crypto.metadata import ObjectMetadata, SealedMetadata, seal, unseal
from storjfs.crypto.paths import KeyStore
from storjfs.crypto.pb.access_pb2 import Caveat

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)

KEY = bytes(32)
STORE = KeyStore(KEY)
GRANT = Grant("satellite:7777", Macaroon.mint(KEY, KEY), STORE).restrict(
    Permission(not_after_ns=10**18), [("b", b"x/y")]
)
SEALED = seal(ObjectMetadata({"a": "b"}, b"etag"), KEY)
CHAIN = Identity.generate().public.chain


def damaged(valid):
    """Random bytes, or `valid` with a few runs of it replaced."""

    def splice(edits):
        data = bytearray(valid)
        for at, dropped, inserted in edits:
            data[at : at + dropped] = inserted
        return bytes(data)

    edit = st.tuples(st.integers(0, len(valid)), st.integers(0, 3), st.binary(max_size=3))
    return st.binary(max_size=100) | st.lists(edit, min_size=1, max_size=3).map(splice)


@seeded
@given(st.binary(max_size=200), st.integers(0, 255))
def test_base58check_round_trip(payload, version):
    assert base58check.decode(base58check.encode(payload, version), version) == payload


@seeded
@given(st.binary(max_size=300), st.lists(st.binary(max_size=200), max_size=4))
def test_macaroon_round_trip(head, nonces):
    key = Macaroon.mint(KEY, head)
    for nonce in nonces:
        key = key.restrict(Caveat(nonce=nonce))
    assert Macaroon.parse(key.serialize()) == key


@seeded
@given(st.binary(max_size=80), st.sampled_from([Cipher.AES_GCM, Cipher.SECRETBOX]))
def test_path_round_trip(path, cipher):
    store = KeyStore(KEY, cipher)
    encrypted = store.encrypt(b"b", path).encrypted_path
    assert encrypted.count(b"/") == path.count(b"/")
    assert store.decrypt(b"b", encrypted).plain_path == path


@seeded
@given(damaged(GRANT.api_key.serialize()))
def test_a_damaged_macaroon_gains_no_rights(data):
    with contextlib.suppress(FormatError):
        key = Macaroon.parse(data)
        allowed = key.allows(Action(Operation.WRITE, 0, b"b", b"elsewhere"))
        assert not (allowed and key.verify(KEY))


@seeded
@given(st.text(max_size=50) | damaged(base58check.decode(GRANT.serialize())).map(base58check.encode))
def test_a_damaged_grant_is_refused_or_whole(text):
    try:
        grant = Grant.parse(text)
    except FormatError:
        return
    assert Grant.parse(grant.serialize()) == grant


@seeded
@given(damaged(STORE.encrypt(b"b", b"dir/name").encrypted_path))
def test_a_damaged_path_never_gives_a_new_name(data):
    with contextlib.suppress(CryptoError):
        assert set(STORE.decrypt(b"b", data).plain) <= {b"dir", b"name"}


@seeded
@given(damaged(SEALED.stream_meta))
def test_damaged_metadata_never_gives_new_pairs(data):
    with contextlib.suppress(CryptoError):
        assert unseal(SealedMetadata(data, SEALED.key, SEALED.etag), KEY)[0].pairs in ({}, {"a": "b"})


@seeded
@given(damaged(CHAIN[0]))
@pytest.mark.filterwarnings("ignore::cryptography.utils.CryptographyDeprecationWarning")
def test_a_damaged_certificate_never_gives_a_new_key(leaf):
    with contextlib.suppress(CryptoError):
        assert PeerIdentity.from_chain([leaf, CHAIN[1]]).leaf_key == PeerIdentity.from_chain(CHAIN).leaf_key


@pytest.mark.parametrize(
    "parse",
    [
        Macaroon.parse,
        lambda data: STORE.decrypt(b"b", data),
        lambda data: unseal(SealedMetadata(data, SEALED.key), KEY),
        lambda data: PeerIdentity.from_chain([data, data]),
    ],
)
def test_oversized_input_is_refused(parse):
    with pytest.raises(CryptoError, match=r"large|long"):
        parse(b"\x02" * (2 << 20))
