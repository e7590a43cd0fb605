"""Putting the extension and its emblems where Nautilus finds them."""

import glob
import os
import shutil
import sys
from pathlib import Path

_HERE = Path(__file__).parent
_LOADER_PATH = "nautilus-python/extensions/storjfs_extension.py"
_EMBLEMS_PATH = "icons/hicolor/scalable/emblems"

# Nautilus has a Python of its own, which must not see our dependencies. Only this loader is copied, so that
# an upgrade of storjfs upgrades the extension.
_LOADER = '''\
"""Loads the storjfs extension. Written by `storjfs desktop install`."""

import importlib.util
import os
import sys

SOURCE = {source!a}
COMMAND = {command!a}

if os.path.exists(SOURCE):
    spec = importlib.util.spec_from_file_location("storjfs_nautilus", SOURCE)
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])
    from storjfs_nautilus.extension import StorjfsExtension

    StorjfsExtension.command = COMMAND
'''


def install(data_dir: Path) -> Path:
    loader, emblems = data_dir / _LOADER_PATH, data_dir / _EMBLEMS_PATH
    for folder in (loader.parent, emblems):
        folder.mkdir(parents=True, exist_ok=True)
    for emblem in (_HERE / "emblems").glob("*.svg"):
        shutil.copyfile(emblem, emblems / emblem.name)
    os.utime(emblems.parents[1])  # or GTK trusts an older cache of that theme
    command = [sys.executable, "-P", "-m", "storjfs"]
    loader.write_text(_LOADER.format(source=str(_HERE / "nautilus/__init__.py"), command=command))
    return loader


def uninstall(data_dir: Path) -> bool:
    loader = data_dir / _LOADER_PATH
    written = [
        *loader.parent.glob(loader.name),
        *loader.parent.glob(f"__pycache__/{loader.stem}.*"),
        *(data_dir / _EMBLEMS_PATH).glob("emblem-storjfs-*.svg"),
    ]
    for path in written:
        path.unlink()
    return bool(written)


def has_python_support() -> bool:
    library = "nautilus/extensions-4/libnautilus-python.so"
    return bool(glob.glob(f"/usr/lib*/{library}") or glob.glob(f"/usr/lib/*/{library}"))
