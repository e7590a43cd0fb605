"""What other clients of a bucket rely on: headers, content types, links, markers, modes, rights and bills."""

import gzip
import os
import stat

import pytest

from storjfs.remote.base import BytesSource
from storjfs.remote.errors import ObjectNotFound
from tests.gcs.strict_server import lose_reply, refuse
from tests.remote.contract import put, read_all, upload
from tests.support.mounts import SEGMENT, noise, run

HEADERS = {
    "contentType": "application/x-chosen",
    "cacheControl": "no-store",
    "contentDisposition": 'attachment; filename="a b.txt"',
    "contentLanguage": "de",
}
GZIPPED = {"contentType": "text/plain", "contentEncoding": "gzip"}
TYPES = {
    "a.webp": "image/webp",
    "a.woff2": "font/woff2",
    "a.docx": "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
    "a.md": "text/markdown",
    "a.MKV": "video/x-matroska",
    "a.tar.gz": "application/gzip",
    "unknown": "application/octet-stream",
}


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


def test_s3_headers_last_through_every_kind_of_edit(new_mount, place):
    names = ["patched", "rewritten", "large", "appended", "chmod", "renamed", "both", "sed", "saved"]
    for name in names:
        place.store.store(name, noise(5 * SEGMENT) if name in ("large", "appended") else b"old", HEADERS)
    mount, live = new_mount(quiet_time=60), place.store.live
    (mount / "saved.tmp").write_bytes(b"new")
    mount.sync()
    for name in ("patched", "large", "both"):
        with open(mount / name, "r+b") as file:
            file.write(b"N")
    (mount / "rewritten").write_bytes(b"new")
    append(mount / "appended", b"new")
    (mount / "chmod").chmod(0o600)
    run("sed", "-i", "s/old/new/", mount / "sed")
    for old, new in (("renamed", "renamed.html"), ("both", "both.html"), ("saved.tmp", "saved")):
        (mount / old).rename(mount / new)
    mount.sync()
    (mount / "sed").chmod(0o600)
    mount.sync()
    assert len(found := [each.headers for each in live.values() if each.data]) == len(names)
    assert found == [HEADERS] * len(names)
    assert (live["sed"].data, live["saved"].data, live["both.html"].data) == (b"new", b"new", b"Nld")
    assert not [key for each in live.values() for key in each.metadata if "http" in key]


def test_s3_an_object_is_gzip_encoded_whenever_it_is_gzip(new_mount, place):
    olds = {"small": b"old\n", "large": noise(5 * SEGMENT)}
    for name, old in olds.items():
        place.store.store(name, gzip.compress(old, 1), GZIPPED)
    mount, live = new_mount(), place.store.live
    for name in olds:
        append(mount / name, gzip.compress(b"more\n"))
    mount.sync()
    for name, old in olds.items():
        assert (live[name].headers, gzip.decompress(live[name].data) == old + b"more\n") == (GZIPPED, True)
        append(mount / name, b"plain\n")
    assert place.counts()["bytes_out"] < SEGMENT
    mount.remount_afresh()
    for name in olds:  # with the header, every download would fail
        assert (live[name].headers, live[name].data[-6:]) == ({"contentType": "text/plain"}, b"plain\n")
        os.truncate(mount / name, len(live[name].data) - 6)
    mount.sync()
    assert [live[name].headers for name in olds] == [GZIPPED] * 2


@pytest.mark.parametrize("server", ["strict", "emulator"], indirect=True)
async def test_s3_the_content_type_follows_the_name(remote, place):
    def type_of(name):
        return place.server.resource(place.bucket, name)["contentType"]

    for name in TYPES:
        await put(remote, name.encode())
    assert {name: type_of(name) for name in TYPES} == TYPES
    info = await put(remote, b"page.html.tmp", metadata={"a": "b"})
    info = await remote.move(info.key, info.version, b"page.html", None)
    await remote.copy(info.key, info.version, b"page.css", None)
    assert (type_of("page.html"), type_of("page.css")) == ("text/html", "text/css")
    assert info.metadata == (await remote.stat(b"page.css")).metadata == {"a": "b"}


async def test_a_type_with_a_charset_is_kept_in_an_edit_but_not_for_another_kind_of_name(
    remote, place, strict
):
    place.store.store("a.txt", b"old", kind := {"contentType": "text/plain; charset=utf-8"})
    info = await put(remote, b"a.txt", replaces=await remote.stat(b"a.txt"))
    assert place.store.live["a.txt"].headers == kind
    for call in ("patch", "move"):
        strict.next(call, lose_reply)
    info = await remote.move(b"a.txt", info.version, b"a.html", None)
    assert place.store.live["a.html"].headers == {"contentType": "text/html"}
    strict.next("patch", refuse(403))
    await remote.move(b"a.html", info.version, b"a.css", None)
    assert place.names() == ["a.css"]


async def test_a_type_that_is_no_header_is_not_sent_as_one(remote, place):
    await put(remote, b"a.txt", b"data", {"storjfs:http:contentType": "a/b\r\n\r\nmore"})
    found = place.store.live["a.txt"]
    assert (found.data, found.headers) == (b"data", {"contentType": "text/plain"})


def test_s4_links_markers_and_modes_both_ways(new_mount, place):
    flag, old_key, mode = (
        "goog-reserved-file-is-symlink",
        "gcsfuse_symlink_target",
        "goog-reserved-posix-mode",
    )
    for name, data, metadata in (
        ("d/", b"", {}),
        ("d/empty/", b"", {}),
        ("d/run", b"#!", {mode: "750"}),
        ("d/old", b"", {old_key: "run"}),
        ("d/new", b"empty", {flag: "true"}),
        ("d/not", b"run", {flag: "false"}),
    ):
        place.store.store(name, data, {"metadata": metadata})
    mount, live = new_mount(), place.store.live
    assert [os.readlink(mount / "d" / name) for name in ("old", "new")] == ["run", "empty"]
    assert [stat.filemode((mount / "d" / name).lstat().st_mode) for name in ("old", "run", "not")] == [
        "lrwxrwxrwx",
        "-rwxr-x---",
        "-rw-r--r--",
    ]
    os.utime(mount / "d/old", (1, 1), follow_symlinks=False)
    (mount / "d").rename(mount / "e")
    (mount / "e/made/full").mkdir(parents=True)
    (mount / "e/made/full/ours").symlink_to("../../run")
    os.symlink(b"\xff", mount / "e/latin")
    (mount / "e/run").chmod(0o4700)
    mount.remount_afresh()
    markers = {name for name in live if name.endswith(("/", "placeholder"))}
    assert markers == {"e/", "e/empty/", "e/made/", "e/made/full/"}
    links = {
        name: (live[name].data, *map(live[name].metadata.get, (flag, old_key)))
        for name in ("e/old", "e/made/full/ours", "e/latin")
    }
    assert links == {
        "e/old": (b"", None, "run"),
        "e/made/full/ours": (b"../../run", "true", "../../run"),
        "e/latin": (b"\xff", "true", None),
    }
    assert (os.readlink(mount / "e/old"), live["e/run"].metadata[mode]) == ("run", "700")
    assert stat.S_IMODE((mount / "e/run").stat().st_mode) == 0o4700
    live["e/run"].metadata[mode] = "640"
    mount.refresh()
    assert stat.S_IMODE((mount / "e/run").stat().st_mode) == 0o640


async def test_the_longest_link_leaves_room_for_attributes_and_a_replaced_one_is_gone(remote, place):
    link = {"storjfs:type": "symlink", "a": "b" * 3500}
    info = await remote.put(b"l", BytesSource(b"t" * 4095), link, None)
    assert (await remote.stat(b"l"), await read_all(remote, info)) == (info, b"t" * 4095)
    await remote.set_metadata(b"l", info.version, link | {"c": "d" * 4000})
    place.store.store("l", b"", {"metadata": {"gcsfuse_symlink_target": "a"}})
    info = await remote.stat(b"l")
    place.store.store("l", b"", {"metadata": {"gcsfuse_symlink_target": "b"}})
    with pytest.raises(ObjectNotFound):
        await read_all(remote, info)


@pytest.mark.parametrize("send", [put, upload])
async def test_our_token_does_not_vouch_for_content_that_gcsfuse_changed(remote, place, send):
    info = await send(remote, b"f", b"ours", ours := {"storjfs:write": "0" * 16, "a": "b"})
    await remote.copy(b"f", info.version, b"copy", None)
    place.store.store("f", b"edit", {"metadata": place.store.live["f"].metadata})
    assert [(await remote.stat(key)).metadata for key in (b"f", b"copy")] == [{"a": "b"}, ours]


def test_s5_rights_to_the_prefix_and_a_billing_project_are_enough(new_mount, place, strict):
    for name in ("mine/f", "mine/x", "mine/y"):
        place.store.store(name, noise(2 * SEGMENT))
    place.store.allowed_prefix, place.store.payer = "mine/", "our-project"
    place.location += "/mine"
    mount = new_mount(start=False)
    assert (
        "name the project that pays with --gcs-billing-project"
        in mount.command(*mount.mount_arguments()).stderr
    )
    mount.start(gcs_billing_project="our-project")
    (mount / "f").write_bytes(data := noise(2 * SEGMENT, 1))
    assert (mount / "x").read_bytes() == noise(2 * SEGMENT)
    run("rm", mount / "x", mount / "y")
    mount.sync()
    assert (place.names(), place.store.live["mine/f"].data == data) == (["mine/f"], True)
    assert strict.calls["compose"] == 1


async def test_parts_under_a_prefix_are_hidden_from_a_mount_of_the_whole(remote, open_remote, place):
    async with open_remote(b"mine/") as inner:
        upload_id = await inner.begin_upload(b"d/f", {})
        await inner.put_segment(b"d/f", upload_id, 0, BytesSource(b"part"))
        assert [(each.key, each.size) for each in await inner.unfinished_uploads(b"d/")] == [(b"d/f", 4)]
    assert f"mine/.storjfs-parts/d/f-{upload_id[:32]}-0/00000" in place.names()
    for page in (await remote.list_page(b"mine/"), await remote.list_page(b"", recursive=True)):
        assert (page.objects, page.prefixes) == ([], [])
