"""rclone's config, and its users' habits."""

import json

import pytest
from click.testing import CliRunner

from storjfs.cli.main import storjfs
from storjfs.crypto.grant import Grant
from storjfs.settings import grants, rclone
from tests.cli.test_saved_files import SAVED_AS
from tests.cli.user import BIN, under_another_passphrase


def typed(*arguments, **how):
    return CliRunner().invoke(storjfs, list(map(str, arguments)), catch_exceptions=False, **how)


def test_u6_what_stock_rclone_saved_is_imported(user, satellite, bucket):
    grant = Grant.parse(user.env.pop("STORJFS_ACCESS"))
    login = f"satellite_address = {grant.satellite_address}\napi_key = {grant.api_key.to_text()}"
    user.file(
        ".config/rclone/rclone.conf",
        f"[disk]\ntype = local\n\n[derived]\ntype = storj\nprovider = new\n{login}\n"
        'passphrase = "100% grün" # ; = \n',
    )
    theirs = [BIN / "rclone", "-q"]
    user.call([*theirs, "config", "create", "whole", "storj", f"access_grant={satellite.grant}"])
    assert user.call([*theirs, "rcat", f"derived:{bucket}/note"], input="hello").returncode == 0
    user.run("access", "import", "main", "derived:")
    assert (user.mount(bucket) / "note").read_text() == "hello"
    user.run("access", "import", "whole", input=user.call([*theirs, "config", "dump"]).stdout)
    assert json.loads((user.config / "access.json").read_text())["grants"]["whole"] == satellite.grant


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_u6_the_only_storj_remote_is_taken_however_the_file_was_saved(at_home, some_grant, save):
    text = f"# mine\n[s3]\ntype = s3\n\n[My Storj]\n  type=tardigrade\n  access_grant = {some_grant} "
    assert typed("access", "import", "main", at_home.file("rclone.conf", save(text))).exit_code == 0
    assert grants.load().grants == {"main": some_grant}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[a]\ntype = storj\n[b]\ntype = storj", "several Storj remotes (a, b); choose one with --remote"),
        ("[a]\ntype = s3\nprovider = Storj\nsecret_access_key = sesame", "S3 keys, which are not a grant"),
        ("[a]\ntype = crypt\npassword = sesame", "only rclone can read"),
        ("[a]\ntype = storj\napi_key = sesame", "no access_grant and no passphrase"),
        ("[a]\ntype = storj\nsesame", "line 3"),
        ("# Encrypted rclone configuration File\n\nRCLONE_ENCRYPT_V0:\nsesame", "rclone config show |"),
    ],
)
def test_a_config_that_gives_no_grant_says_why_and_shows_no_secret(at_home, text, cause):
    result = typed("access", "import", "main", at_home.file("rclone.conf", text))
    assert result.exit_code == 1 and cause in result.output and "sesame" not in result.output


def test_a_grant_is_found_beside_its_label_but_not_guessed_among_several(at_home, some_grant):
    assert typed("access", "import", "main", input=f"=== ACCESS ===\nAccess : {some_grant}\n").exit_code == 0
    assert grants.load().grants == {"main": some_grant}
    both = f"{some_grant}\n{under_another_passphrase(some_grant)}\n"
    assert "holds 2 grants" in typed("access", "import", "two", input=both).output


def test_rclones_short_names_of_satellites_get_their_ids():
    assert rclone.full_address("eu1.storj.io") == (
        "12L9ZFwhzVpuEKMUNUqkaTLGzwY9G24tbiigLiXpmZWKwmcNDDs@eu1.storj.io:7777"
    )


@pytest.mark.parametrize(
    ("line", "pointers"),
    [
        (
            "mount storj:photos mnt --vfs-cache-mode full --read-only --vfs-cache-max-size=5G --daemon",
            ["--vfs-cache-mode: leave it out", "--vfs-cache-max-size: use --cache-size", "--daemon: "],
        ),
        ("mount photos mnt --cache-dir /tmp", ["the only copy of unsent changes"]),
        ("mount photos mnt -vv", ["names the log"]),
        ("mount photos mnt --cach-size 1G", ["--cache-size"]),
        ("mount storj:photos mnt", ["no remote's name before it"]),
        ("sync here storj:there", ["copies nothing"]),
        ("lsd storj:", ["`storjfs bucket list`"]),
        ("stauts", ["`storjfs status`"]),
    ],
)
def test_u11_a_habit_gets_a_pointer(at_home, line, pointers):
    result = typed(*line.split())
    assert result.exit_code and [pointer for pointer in pointers if pointer not in result.output] == []
