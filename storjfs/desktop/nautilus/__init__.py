"""The Nautilus extension. It runs on the system's Python, and imports nothing else of storjfs.

Nothing here may wait for a mount, or the window would freeze: child processes do that.
"""

import gi

gi.require_version("Gtk", "4.0")
