"""The extension in a real Nautilus under Xvfb, judged by the colours on the screen. Run only when named."""

import json
import os
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from storjfs.desktop import installation
from tests.cli.user import eventually

EMBLEMS = Path(installation.__file__).with_name("emblems")
LEAST_PIXELS = 60
WIDTH = 1280


class Screen:
    def __init__(self, user) -> None:
        self._user = user

    def shows(self, state: str) -> tuple[int, int] | None:
        """Where that emblem is."""
        colour = re.search(r'fill="#(\w{6})"', (EMBLEMS / f"emblem-storjfs-{state}.svg").read_text())[1]
        command = ["import", "-window", "root", "-depth", "8", "rgb:-"]
        pixels = subprocess.run(command, env=self._user.env, capture_output=True, check=True).stdout
        if pixels.count(bytes.fromhex(colour)) < LEAST_PIXELS:
            return None
        return divmod(pixels.index(bytes.fromhex(colour)) // 3, WIDTH)[::-1]

    def act(self, actions: str) -> None:
        assert self._user.call(["xdotool", *actions.split()]).returncode == 0


@pytest.fixture
def open_in_nautilus(user, session_bus):
    with ExitStack() as stack:

        def start(*command, **how) -> subprocess.Popen:
            process = stack.enter_context(subprocess.Popen(command, env=user.env, **how))
            stack.callback(process.terminate)
            return process

        def open_folder(folder: Path) -> Screen:
            user.run("desktop", "install")
            server = start(
                "Xvfb",
                "-displayfd",
                "1",
                "-screen",
                "0",
                f"{WIDTH}x1024x24",
                stdout=subprocess.PIPE,
                text=True,
            )
            user.env.update(
                DISPLAY=f":{server.stdout.readline().strip()}",
                PATH=os.defpath,  # Nautilus takes its Python from there
                DBUS_SYSTEM_BUS_ADDRESS="disabled:",
                GSETTINGS_BACKEND="memory",
                GSK_RENDERER="cairo",
                GTK_A11Y="none",
            )
            start("openbox")
            start("nautilus", folder)
            return Screen(user)

        yield open_folder


def test_emblems_follow_an_upload_and_the_menu_pins(user, satellite, bucket, open_in_nautilus):
    folder = user.mount(bucket, "--bwlimit=500K")
    with open(folder / "data.bin", "wb") as file:
        file.write(os.urandom(6 << 20))
        screen = open_in_nautilus(folder)
        eventually(lambda: screen.shows("pending"))
    eventually(lambda: screen.shows("sending"))
    x, y = screen.shows("sending")
    assert not screen.shows("pending")
    user.run("sync", folder)
    eventually(lambda: not screen.shows("sending"))
    assert not screen.shows("pinned")

    screen.act(f"mousemove {x - 50} {y + 40} click 1 sleep 2 key Menu sleep 2")
    screen.act("key --delay 1000 Up Up Up Return")  # from the bottom: Properties, Versions, Pin
    eventually(lambda: screen.shows("pinned"))
    assert json.loads(user.run("status", "--files", "--json", folder))["state"] == "pinned"

    user.kill_daemon(folder)
    eventually(lambda: not screen.shows("pinned"))
