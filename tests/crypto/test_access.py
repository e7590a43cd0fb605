import pytest

from storjfs.crypto import base58check, keys
from storjfs.crypto.ciphers import Cipher
from storjfs.crypto.errors import DecryptionError, FormatError, NoKeyError
from storjfs.crypto.grant import Grant, Permission
from storjfs.crypto.macaroon import Action, Macaroon, Operation
from storjfs.crypto.paths import KeyStore
from storjfs.crypto.pb.access_pb2 import Caveat

SECRET = b"s" * 32
ROOT = Grant("satellite:7777", Macaroon.mint(SECRET), KeyStore(bytes(range(32))))


def allows(grant, operation, path=b"f", bucket=b"b", time_ns=0):
    encrypted = ROOT.keys.encrypt(bucket, path).encrypted_path
    return grant.api_key.allows(Action(operation, time_ns, bucket, encrypted))


def test_root_key_is_libuplinks():
    expected = "68dad70ad77dbe8c639630ef5215513a8a733a4ca8d3e55d77624073b8f7abba"
    assert keys.root_key("pass", b"salt").hex() == expected


def test_encrypted_path_is_libuplinks():
    place = ROOT.keys.encrypt(b"bucket", b"fold1/fold2/fold3/file.txt")
    assert (
        place.encrypted[0].hex() == "02387ce34e2054bcb9a0428b820102876eef8325a8397bf7568e91afc40739406ffad1"
    )
    assert len(place.encrypted_path) == 145


@pytest.mark.parametrize("cipher", Cipher)
@pytest.mark.parametrize("path", [b"", b"a", b"a/", b"/a", b"a//b", b"../\xff\x00", "é/日本".encode()])
def test_paths_decrypt_to_the_same_name_and_key(cipher, path):
    store = KeyStore(SECRET, cipher)
    place = store.encrypt(b"b", path)
    assert store.decrypt(b"b", place.encrypted_path) == place
    assert place.plain_path == path


@pytest.mark.parametrize("name", [b"name", b""])
def test_another_key_decrypts_no_name(name):
    encrypted = ROOT.keys.encrypt(b"b", b"").child(name).encrypted_path
    with pytest.raises(DecryptionError):
        KeyStore(SECRET).decrypt(b"b", encrypted)


def test_a_grant_survives_its_text_form():
    for grant in (ROOT, ROOT.restrict(Permission(write=False), [("b", b"x/y/"), ("c", b"")])):
        assert Grant.parse(grant.serialize()) == grant


def test_a_grant_restricted_to_a_prefix_holds_no_other_key():
    shared = ROOT.restrict(Permission(), [("b", b"x/y/")])
    assert shared.keys.root_key is None
    assert shared.keys.encrypt(b"b", b"x/y/z") == ROOT.keys.encrypt(b"b", b"x/y/z")
    assert allows(shared, Operation.WRITE, b"x/y/z")
    for bucket, path in [(b"b", b"x"), (b"b", b"x/yz"), (b"c", b"x/y/z")]:
        assert not allows(shared, Operation.READ, path, bucket)
        with pytest.raises(NoKeyError):
            shared.keys.encrypt(bucket, path)


def test_restricting_again_only_narrows():
    shared = ROOT.restrict(Permission(delete=False), [("b", b"x")])
    deeper = shared.restrict(Permission(), [("b", b"x/y")])
    assert [entry.plain_path for entry in deeper.keys.in_bucket(b"b")] == [b"x/y"]
    assert not allows(deeper, Operation.DELETE, b"x/y/z")
    assert shared.restrict(Permission(write=False)).keys == shared.keys
    with pytest.raises(NoKeyError):
        shared.restrict(Permission(), [("b", b"other")])


def test_times_bound_every_operation():
    timed = ROOT.restrict(Permission(not_before_ns=10, not_after_ns=20, max_object_ttl_ns=5))
    for operation in Operation:
        assert [allows(timed, operation, time_ns=now) for now in (9, 10, 20, 21)] == [
            False,
            True,
            True,
            False,
        ]
    key = timed.restrict(Permission(not_after_ns=15)).api_key
    assert (key.not_before_ns, key.not_after_ns, key.max_object_ttl_ns) == (10, 15, 5)


def test_any_key_into_a_bucket_sees_that_it_exists():
    shared = ROOT.restrict(Permission(read=False), [("b", b"x")])
    assert allows(shared, Operation.READ, b"")
    assert not allows(shared, Operation.READ, b"", b"c")
    assert shared.api_key.allowed_buckets() == {b"b"}
    assert ROOT.api_key.allowed_buckets() is None


@pytest.mark.parametrize(
    "permission",
    [
        Permission(False, False, False, False),
        Permission(not_before_ns=2, not_after_ns=1),
        Permission(max_object_ttl_ns=0),
        Permission(not_after_ns=10**30),
    ],
)
def test_a_useless_permission_is_refused(permission):
    with pytest.raises(FormatError):
        ROOT.restrict(permission)


def test_a_caveat_cannot_be_taken_off():
    narrow = ROOT.api_key.restrict(Caveat(disallow_writes=True))
    assert narrow.verify(SECRET)
    assert not narrow.verify(b"another secret")
    assert not Macaroon(narrow.head, (), narrow.tail).verify(SECRET)
    assert narrow.tails(SECRET) == [ROOT.api_key.tail, narrow.tail]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        (ROOT.serialize()[:-3], "checksum"),
        ("10" + ROOT.serialize(), "character 2"),
        (ROOT.api_key.to_text(), "it is an API key"),
        (base58check.encode(b"x", version=1), "another kind"),
        ("1" * 40_000, "longer than"),
    ],
    ids=lambda value: value if len(value) < 20 else "text",
)
def test_a_bad_grant_is_told_its_cause(text, cause):
    with pytest.raises(FormatError, match=cause):
        Grant.parse(text)


def test_printing_a_grant_shows_no_secret():
    shared = ROOT.restrict(Permission(), [("b", b"private")])
    printed = repr(ROOT) + repr(shared)
    for secret in (ROOT.keys.root_key, ROOT.api_key.tail, shared.keys.entries[0][1].key, b"private"):
        assert repr(secret)[2:-1] not in printed
