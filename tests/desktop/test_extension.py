"""What the Nautilus extension stands on. `in_nautilus.py` tries the extension itself."""

import ast
import json
import os
import subprocess


def test_the_extension_is_installed_and_removed(user):
    user.run("desktop", "install")
    share = user.home / ".local/share"
    (loader,) = share.glob("nautilus-python/extensions/*.py")
    assigned = [node for node in ast.parse(loader.read_text()).body if isinstance(node, ast.Assign)]
    source, command = (ast.literal_eval(node.value) for node in assigned)
    assert os.path.isfile(source) and user.call([*command, "--version"]).stdout.startswith("storjfs ")
    emblems = {path.stem.removeprefix("emblem-storjfs-") for path in share.rglob("*.svg")}
    assert emblems == {"stored", "cached", "pinned", "pending", "sending", "conflict", "error"}
    assert "Removed" in user.run("desktop", "uninstall")
    assert not [path for path in share.rglob("*") if path.is_file()]


def test_states_follow_links_and_never_outlive_the_daemon(user):
    folder = user.mount("demo", "--write-delay=1h")
    (folder / "pinned").mkdir()
    (folder / "pinned/file").write_text("hello")
    user.run("sync", folder)
    user.run("pin", folder / "pinned")
    (folder / (odd := os.fsdecode(b"new\n\xff"))).touch()
    (link := user.home / "link").symlink_to(folder)
    missing = [str(folder / f"{number:0250}") for number in range(300)]  # more than one request holds
    there = [str(path) for path in (folder, link / "pinned", folder / "pinned/file", folder / odd)]
    child = user.start("desktop", "states", stdin=subprocess.PIPE)

    def ask() -> dict:
        print(json.dumps([*missing, *there, str(user.home / ".config")]), file=child.stdin, flush=True)
        return json.loads(child.stdout.readline())

    answer = ask()
    assert {path: record and (record["state"], record["holds_pin"]) for path, record in answer.items()} == {
        **dict.fromkeys(missing),
        there[0]: ("pending", False),
        there[1]: ("pinned", True),
        there[2]: ("pinned", False),
        there[3]: ("pending", False),
    }
    user.kill_daemon(folder)
    assert ask() == dict.fromkeys(answer)
