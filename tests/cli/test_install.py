"""The package as others install it. Its dependencies are borrowed from this Python, so no network is used."""

import shutil
import sys
import sysconfig

import pytest

from tests.cli.user import CHECKOUT


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_mounts_the_embedded_store(user, origin):
    def run(*command) -> str:
        result = user.call(list(command))
        assert result.returncode == 0, result.stderr
        return result.stdout

    source, venv = user.folder("source"), user.home / "venv"
    shutil.copytree(CHECKOUT / "storjfs", source / "storjfs", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, source)
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    (packages,) = venv.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip = [venv / "bin/python", "-m", "pip", "--disable-pip-version-check"]
    offline = ["--no-index", "--no-deps", "--no-build-isolation"]
    if origin == "wheel":
        run(*pip, "wheel", *offline, source)
        (requirement,) = user.home.glob("storjfs-*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
        for step in (["init"], ["add", "."], ["commit", "-m", "Source"]):
            run(*git, *step)
        requirement = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--ignore-installed", "--no-compile", requirement)
    shutil.rmtree(source)

    assert run(venv / "bin/python", "-c", "import storjfs; print(storjfs.__file__)").startswith(str(venv))
    run(venv / "bin/mount.storjfs", "demo", folder := user.folder(), "-o", "local")
    (folder / "note").write_text("hello")
    assert "Everything is in the bucket" in run(venv / "bin/storjfs", "unmount", folder)
