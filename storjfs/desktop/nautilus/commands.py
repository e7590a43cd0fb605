"""Running storjfs commands without waiting for them."""

from collections.abc import Callable
from typing import Any

from gi.repository import Gio, GLib


class Runner:
    def __init__(self, command: list[str], after_each: Callable[[], None]) -> None:
        self._command = command
        self._after_each = after_each

    def run(
        self,
        arguments: list[str],
        *,
        failed: Callable[[str], object],
        done: Callable[[str, str], object] | None = None,
    ) -> None:
        """`done` gets the output and the remarks, and `failed` the error."""

        def ended(child: Any, result: Any) -> None:
            streams = child.communicate_finish(result)[1:]
            output, remarks = (stream.get_data().decode(errors="replace").strip() for stream in streams)
            self._after_each()
            if not child.get_successful():
                failed(remarks.rpartition("\n")[2].removeprefix("Error: ") or "storjfs was ended")
            elif done:
                done(output, remarks)

        launcher = Gio.SubprocessLauncher.new(
            Gio.SubprocessFlags.STDOUT_PIPE | Gio.SubprocessFlags.STDERR_PIPE
        )
        launcher.set_cwd("/")
        try:
            launcher.spawnv([*self._command, *arguments]).communicate_async(None, None, ended)
        except GLib.Error as error:
            failed(error.message)
