import errno
import os
import stat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from storjfs.fs import attributes, names
from storjfs.fs.attributes import Changes
from storjfs.fs.defaults import Defaults
from storjfs.writeback.tree import times
from storjfs.writeback.tree.absorbing import merged
from storjfs.writeback.tree.conflicts import conflict_name

seeded = settings(derandomize=True, database=None, deadline=None)
awkward = st.sampled_from(
    [b".", b"%", b"=", b"~", b"\0", b"a", b"\xff", names.ESCAPE, b"x" * 120, b".file_placeholder"]
)
components = st.lists(awkward, max_size=5).map(b"".join)
ME = Defaults.of(None, None, None, None)


@seeded
@given(components, st.booleans())
def test_every_component_has_a_legal_name_that_leads_back(component, beside_folder):
    name = names.name_of(component, beside_folder=beside_folder)
    assert 0 < len(name) <= 255
    assert name not in (b".", b"..")
    assert b"\0" not in name
    assert names.parse(name) in ((component, beside_folder), (None, beside_folder))


@seeded
@given(st.lists(st.tuples(components, st.booleans()), unique=True, min_size=2))
def test_no_two_entries_share_a_name(entries):
    assert len({names.name_of(component, beside_folder=b) for component, b in entries}) == len(entries)


@pytest.mark.parametrize("name", ["␛a", "␛%2E", "␛=a%2Fb", ".file_placeholder"])
def test_a_key_has_no_second_name(name):
    assert names.parse(name.encode()) is None


@seeded
@given(st.integers(-(2**63) + 1, 2**63 - 1))
def test_times_keep_their_nanoseconds(time_ns):
    assert times.parse_time(times.format_time(time_ns)) == time_ns


@pytest.mark.parametrize(
    ("text", "time_ns"),
    [
        ("2009-02-13T23:31:30.12Z", 1_234_567_890_120_000_000),
        ("2009-02-14T01:31:30+02:00", 1_234_567_890_000_000_000),
        ("0001-01-01T00:00:00Z", -(2**63) + 1),
        ("2009-13-13T23:31:30Z", None),
        ("yesterday", None),
    ],
)
def test_rclones_times(text, time_ns):
    assert times.parse_time(text) == time_ns


def test_the_stored_form_of_attributes():
    changes = Changes(mode=0o4750, uid=os.getuid(), gid=7, atime_ns=5, mtime_ns=1_500_000_000, ctime_ns=9)
    metadata = attributes.applied(attributes.of_type(stat.S_IFCHR, 259), changes, ME, folder=False)
    assert attributes.with_xattr(metadata, b"user.a b", b"\0\xff") == {
        "rclone:mtime": "1970-01-01T00:00:01.5Z",
        "storjfs:atime": "5",
        "storjfs:ctime": "9",
        "storjfs:mode": "4750",
        "storjfs:gid": "7",
        "storjfs:type": "char",
        "storjfs:rdev": "259",
        "storjfs:xattr:a%20b": "AP8=",
    }
    assert attributes.decode(metadata, Defaults.of(42, 43, None, None), 0, folder=False)[:4] == (
        stat.S_IFCHR | 0o4750,
        42,
        7,
        259,
    )


@seeded
@given(
    st.dictionaries(
        st.sampled_from([*attributes.LARGEST, "storjfs:type", "storjfs:xattr:a", "s3:tags"]), st.text()
    )
)
def test_any_metadata_gives_usable_attributes(metadata):
    found = attributes.decode(metadata, ME, 0, folder=False)
    assert stat.S_ISREG(found.mode)
    assert 0 <= found.uid < 2**32
    assert all(name.startswith(b"user.") for name in attributes.xattrs(metadata))


def test_removing_an_absent_xattr():
    with pytest.raises(OSError) as caught:
        attributes.with_xattr({}, b"user.tag.x", None)
    assert caught.value.errno == errno.ENODATA


def test_both_sides_metadata_changes_are_kept():
    base = {"same": "0", "ours": "0", "theirs": "0", "we drop": "0", "they drop": "0"}
    ours = {"same": "0", "ours": "1", "theirs": "0", "they drop": "0"}
    theirs = {"same": "0", "ours": "0", "theirs": "2", "we drop": "0", "new": "2"}
    assert merged(base, ours, theirs) == {"same": "0", "ours": "1", "theirs": "2", "new": "2"}


@pytest.mark.parametrize(
    ("name", "ending"), [("a.tar.gz", ").gz"), (".bashrc", ")"), ("é" * 125 + ".txt", ").txt")]
)
def test_a_conflict_name_fits_and_keeps_its_extension(name, ending):
    copy = conflict_name(name.encode())
    assert len(copy) <= 255
    assert copy.decode().endswith(ending)
