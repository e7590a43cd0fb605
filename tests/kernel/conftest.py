"""Mounts that the tests of a module share, made by root and by an ordinary account."""

import contextlib
import os
import subprocess
import sys

import pytest

from tests.cli import second_account
from tests.cli.second_account import UID
from tests.support.mounts import Mount
from tests.support.outside import StorjPlace


class Account:
    """Runs daemons and programs as one user."""

    def __init__(self, home, network, prefix=()):
        self.home, self.network, self.prefix = home, network, list(prefix)
        self._mounts = []
        self._programs = []

    def mount(self, contents, **options):
        """Of a new bucket. No call times out, so only a signal or the server ends a wait."""
        place = StorjPlace(self.network.grant, self.network).on_project("create_bucket")
        place.put_many(contents)
        folder = self.home / f"mount-{len(self._mounts)}"
        mount = Mount(place, folder, wrapper=self.prefix, timeout="1h", dir_cache_time="1h", **options)
        self._mounts.append(mount)
        for path in (mount.folder, mount.path):
            os.chown(path, self.home.stat().st_uid, -1)
        return mount.start()

    def start(self, *command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self._programs.append(subprocess.Popen([*self.prefix, *map(str, command)], text=True, **pipes))
        return self._programs[-1]

    def run(self, *command):
        program = self.start(*command)
        output = program.communicate(timeout=60)[0]
        assert program.returncode == 0, output
        return output

    def leave(self):
        for mount in self._mounts:
            mount.close()
        for program in self._programs:
            with program:
                program.kill()
        for mount in self._mounts:
            assert "Traceback" not in mount.log and "ERROR" not in mount.log, mount.log
            mount.place.on_project("delete_bucket", with_objects=True)


@contextlib.contextmanager
def ordinary_account(home):
    """What a command must start with to run as it."""
    if os.geteuid() != 0:
        pytest.skip("only root can change users and mount namespaces")
    command = ["unshare", "--mount", sys.executable, "-P", second_account.__file__, home]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"ready\n"
        become = ["setpriv", f"--reuid={UID}", f"--regid={UID}", "--clear-groups"]
        yield ["nsenter", f"--target={holder.pid}", "--mount", *become]


@pytest.fixture(scope="module", params=["this user", "an ordinary account"])
def account(request, shared_network, tmp_path_factory):
    home = tmp_path_factory.mktemp("account").resolve()
    with contextlib.nullcontext([]) if request.param == "this user" else ordinary_account(home) as prefix:
        yield (account := Account(home, shared_network, prefix))
        account.leave()
