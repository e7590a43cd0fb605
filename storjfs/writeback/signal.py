"""An event that can fire again and again."""

import trio


class Signal:
    def __init__(self) -> None:
        self._event: trio.Event | None = None

    def fire(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None

    def next(self) -> trio.Event:
        """Set by the first `fire` from now on. Take it before looking at what it announces."""
        if self._event is None:
            self._event = trio.Event()
        return self._event
