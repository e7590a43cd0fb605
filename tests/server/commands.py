"""`storjfs serve` with an option that makes it exit, and stock rclone, which holds the real libuplink."""

import os
import subprocess
import sys
from pathlib import Path

from click.testing import CliRunner

from storjfs.cli.serve import serve

RCLONE = Path(sys.executable).with_name("rclone")


def invoke(data, *options, **keywords):
    return CliRunner().invoke(
        serve, ["--data", str(data), "--listen", "127.0.0.1:0", *options], catch_exceptions=False, **keywords
    )


def error_of(data, *options, **keywords):
    result = invoke(data, *options, **keywords)
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: ")
    assert result.stderr.count("\n") == 1
    return result.stderr


def repaired(data):
    result = invoke(data, "--repair")
    assert result.exit_code == 0, result.output
    return result.output


def environment(network):
    remote = {"RCLONE_CONFIG_SJ_TYPE": "storj", "RCLONE_CONFIG_SJ_ACCESS_GRANT": network.grant}
    return {
        **os.environ,
        **remote,
        "RCLONE_CONFIG": os.devnull,
        "RCLONE_RETRIES": "1",
        "RCLONE_LOW_LEVEL_RETRIES": "1",
    }


def rclone(network, *arguments):
    done = subprocess.run([RCLONE, *arguments], env=environment(network), capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout
