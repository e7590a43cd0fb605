"""scripts/run on a machine that lacks packages. The package tools are stand-ins."""

import shutil

from tests.cli.user import CHECKOUT


def test_only_missing_packages_are_asked_for_and_a_failure_names_them(user):
    shutil.copytree(CHECKOUT / "scripts", user.home / "checkout/scripts")
    stand_ins = {
        "dpkg-query": 'case "$4" in fuse3 | libisal2) exit 1 ;; *) echo installed ;; esac',
        "apt-get": 'echo "$@" >> "$HOME/asked"; exit 100',
        "sudo": 'exec "$@"',
    }
    for name, body in stand_ins.items():
        user.file(f"bin/{name}", f"#!/bin/sh\n{body}\n").chmod(0o755)
    result = user.call(
        ["checkout/scripts/run", "--version"], env={"PATH": f"{user.home}/bin:{user.env['PATH']}"}
    )
    assert result.returncode == 1 and "could not install fuse3 libisal2;" in result.stderr
    assert (user.home / "asked").read_text().endswith("install --no-install-recommends fuse3 libisal2\n")
