import subprocess

import pytest

from tests.cli.conftest import bucket, cli_network, satellite, user  # noqa: F401

# With no folder of services, so that this bus starts no program.
BUS_SETTINGS = """<busconfig><type>session</type><listen>unix:tmpdir=/tmp</listen>
<policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy>
</busconfig>"""


@pytest.fixture
def session_bus(user):  # noqa: F811
    """A private one, which the user's programs find."""
    command = ["dbus-daemon", "--print-address", "--config-file", user.file("bus.conf", BUS_SETTINGS)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as bus:
        user.env["DBUS_SESSION_BUS_ADDRESS"] = address = bus.stdout.readline().strip()
        yield address
        bus.terminate()
