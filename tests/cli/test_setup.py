"""access, bucket, doctor, help and completion."""

import json
import re
import stat
import tomllib

import click

from storjfs.cli.main import COMMANDS, storjfs
from storjfs.crypto.grant import Grant, Permission
from tests.cli.user import CHECKOUT


def test_grants_are_saved_privately_chosen_and_removed(user, some_grant):
    said = user.run("access", "import", "home", user.file("grant", some_grant))
    user.run("access", "import", "work", input=some_grant)
    assert stat.S_IMODE((user.config / "access.json").stat().st_mode) == 0o600
    assert "exists" in user.refusal("access", "import", "work", input=some_grant)
    user.run("access", "use", "work")
    listing = user.run("access", "list")
    assert listing == "  home  127.0.0.1:7777, all buckets\n* work  127.0.0.1:7777, all buckets\n"
    assert some_grant not in said
    user.run("access", "remove", "work")
    assert user.run("access", "list") == "  home  127.0.0.1:7777, all buckets\n"
    assert "no grant of that name" in user.refusal("access", "use", "work")


def test_a_grant_in_the_place_of_a_name_is_not_echoed(user, some_grant):
    for arguments in (["access", "import", some_grant], ["mount", some_grant, user.folder()]):
        assert some_grant[:20] not in user.refusal(*arguments)


def test_grants_of_the_uplink_cli_work_by_name(user, satellite, bucket):
    store = {"Default": "main", "Accesses": {"main": user.env.pop("STORJFS_ACCESS")}}
    user.file(".config/storj/uplink/access.json", json.dumps(store))
    assert bucket in user.run("bucket", "list", "--access", "main").split()
    user.run("access", "import", "main")
    assert json.loads((user.config / "access.json").read_text())["grants"] == {"main": satellite.grant}


def test_a_created_grant_equals_the_one_rclone_derives(user, satellite, bucket):
    grant = Grant.parse(user.env.pop("STORJFS_ACCESS"))
    address, api_key = grant.satellite_address, grant.api_key.to_text()
    passphrase = user.file("passphrase", "grüne Äpfel\r\n".encode("utf-16"))
    options = [
        "--satellite",
        address,
        "--api-key",
        user.file("key", api_key),
        "--passphrase-file",
        passphrase,
    ]
    user.run("access", "create", "main", *options)
    (user.mount(bucket) / "note").write_text("hello")
    user.run("sync", "mnt")
    theirs = [
        "--storj-provider=new",
        f"--storj-satellite-address={address}",
        "--storj-passphrase=grüne Äpfel",
    ]
    user.env["RCLONE_STORJ_API_KEY"] = api_key
    assert user.rclone("", "config", "create", "derived", "storj", "provider=new", *theirs).returncode == 0
    assert user.rclone("", "cat", f"derived:{bucket}/note").stdout == "hello"


def test_the_life_of_a_bucket(user, satellite):
    assert "Created" in user.run("bucket", "create", "sj://short-lived")
    assert user.run("bucket", "versioning", "short-lived", "off") == "off\n"
    assert user.run("bucket", "versioning", "short-lived", "on") == "on\n"
    assert user.rclone(satellite.grant, "touch", "sj:short-lived/file").returncode == 0
    assert "--force" in user.refusal("bucket", "delete", "short-lived")
    user.run("bucket", "delete", "short-lived", "--force")
    assert "does not exist" in user.refusal("bucket", "delete", "short-lived")


def verdicts(result) -> dict[str, str]:
    return {line.split()[1]: line.split()[0] for line in result.stdout.splitlines()}


def test_doctor_passes_a_sound_setup(user, satellite):
    result = user.attempt("doctor")
    assert result.returncode == 0, result.stdout
    assert list(verdicts(result))[:6] == ["FUSE", "ISA-L", "Config", "Grant", "Satellite", "Clock"]
    assert verdicts(result)["Satellite"] == "ok"


def test_doctor_names_an_expired_grant_and_a_broken_config(user, satellite):
    expired = Grant.parse(satellite.grant).restrict(Permission(not_after_ns=10**18)).serialize()
    user.file(user.config / "config.toml", "[mount")
    result = user.attempt("doctor", env={"STORJFS_ACCESS": expired})
    assert result.returncode == 1
    assert {name for name, verdict in verdicts(result).items() if verdict == "FAIL"} == {
        "Config",
        "Grant",
        "Satellite",
    }
    assert "expired at 2001-09-09" in result.stdout


def test_doctor_notices_a_clock_behind_the_satellites(user, satellite):
    satellite.advance_clock(7200)
    try:
        satellite.make_bucket("from-the-future")
        assert verdicts(user.attempt("doctor"))["Clock"] == "FAIL"
        user.run("bucket", "delete", "from-the-future")
    finally:
        satellite.stop()


def test_version_help_and_manual_agree_with_the_program(user):
    version = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["version"]
    assert user.run("--version") == f"storjfs {version}\n"
    listed, manual = user.run("--help"), (CHECKOUT / "docs/commands.md").read_text()
    for command in COMMANDS:
        assert f"\n  {command} " in listed
        assert f"storjfs {command}" in manual


def options_of(command, context):
    yield from (
        name for option in command.params if not getattr(option, "hidden", True) for name in option.opts
    )
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        if name != "serve":  # which has a page of its own
            yield from options_of(command.get_command(context, name), context)


def test_the_manual_has_every_option_and_no_other_for_mount():
    manual, context = (CHECKOUT / "docs/commands.md").read_text(), click.Context(storjfs)
    assert set(options_of(storjfs, context)) - set(re.findall(r"--?[A-Za-z][a-z-]*", manual)) == set()
    table = manual.partition("### `storjfs mount")[2].partition("\n###")[0]
    listed = re.findall(r"--[a-z-]+", " ".join(re.findall(r"^\| (`.*?) \| ", table, re.MULTILINE)))
    mount = storjfs.get_command(context, "mount")
    assert set(listed) <= {name for option in mount.params for name in option.opts + option.secondary_opts}


def test_the_shell_can_complete_commands(user):
    asking = {"_STORJFS_COMPLETE": "bash_complete", "COMP_WORDS": "storjfs un", "COMP_CWORD": "1"}
    assert user.run(env=asking).split() == ["plain,unmount", "plain,unpin"]
