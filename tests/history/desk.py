"""A folder in a real mount, and the real commands. They run in this process, which spares their start-up."""

import json
import time
from datetime import UTC, datetime

import pytest
from click.testing import CliRunner

from storjfs.cli.main import storjfs
from tests.support.mounts import tree_of

on_both_stores = pytest.mark.parametrize("desk", ["on_storj", "on_gcs"], indirect=True)


def attempt(*arguments, **how):
    return CliRunner().invoke(storjfs, list(map(str, arguments)), catch_exceptions=False, **how)


def run(*arguments, **how):
    result = attempt(*arguments, **how)
    assert result.exit_code == 0, result.output
    return result.stdout


def refusal(*arguments, **how):
    result = attempt(*arguments, **how)
    assert result.exit_code == 1, result.output
    return result.stderr


def age_of(moment):
    """As --older-than. The command reads the clock a little later, so leave a pause after `moment`."""
    return f"{(datetime.now(UTC) - datetime.fromisoformat(moment)).total_seconds():.6f}s"


class Desk:
    def __init__(self, mount, name):
        self.mount, self.place = mount, mount.place
        self.path = mount / name
        self.prefix = f"{name}/" if name else ""
        self.path.mkdir(exist_ok=True)

    def __truediv__(self, name):
        return self.path / name

    def write(self, name, content):
        (self / name).parent.mkdir(parents=True, exist_ok=True)
        (self / name).write_bytes(content)

    def save(self, name, *contents):
        """Each content becomes a version. Gives a time after the last."""
        for content in contents:
            self.write(name, content)
            moment = self.drain()
        return moment

    def rename(self, old, new):
        (self / new).parent.mkdir(parents=True, exist_ok=True)
        (self / old).rename(self / new)
        return self.drain()

    def drain(self):
        """Gives a time at which the bucket held just what the mount shows."""
        run("sync", self.mount.path)
        time.sleep(0.03)  # GCS counts milliseconds, and the fake gives each change one of its own
        moment = datetime.now(UTC)
        time.sleep(0.002)
        return moment.isoformat()

    def files(self):
        return tree_of(self.path)

    def versions(self, name=""):
        return [json.loads(line) for line in run("versions", self / name, "--json").splitlines()]

    def sizes(self, name):
        """Of a name's versions, newest first. None stands for a deletion."""
        return [None if each["deleted"] else each["size"] for each in self.versions(name)]

    def usage(self, name="", *options):
        return json.loads(run("usage", self / name, "--json", *options))

    def move_untraced(self, old, new):
        """As releases did that kept no records."""

        async def move(remote):
            source = await remote.stat(f"{self.prefix}{old}".encode())
            await remote.move(source.key, source.version, f"{self.prefix}{new}".encode(), None)

        self.place.call(move)
        run("refresh", self.path)
