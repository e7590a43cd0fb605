import itertools
import os

import pytest

from storjfs.crypto.grant import Grant
from storjfs.crypto.macaroon import Macaroon
from storjfs.crypto.paths import KeyStore
from tests.cli.user import User
from tests.support.network import Network

_bucket_numbers = itertools.count()


@pytest.fixture
def user(tmp_path):
    person = User(tmp_path.resolve() / "home")
    yield person
    person.leave()


@pytest.fixture
def at_home(user, monkeypatch):
    """For code under test that runs in this process."""
    for name in os.environ.keys() - user.env.keys():
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(user.home))
    monkeypatch.chdir(user.home)
    return user


@pytest.fixture(scope="session")
def cli_network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("cli") / "network") as network:
        yield network


@pytest.fixture
def satellite(cli_network, user):
    """Shared between tests, which may leave it stopped. The user has its grant in the environment."""
    if not cli_network.running:
        cli_network.start()
    user.env["STORJFS_ACCESS"] = cli_network.grant
    return cli_network


@pytest.fixture
def bucket(satellite):
    satellite.make_bucket(name := f"bucket-{next(_bucket_numbers)}")
    return name


@pytest.fixture
def some_grant():
    """Well-formed, for commands that need no satellite."""
    address = "12EayRS2V1kEsWESU9QMRseFhdxYxKicsiFmxrsLZHeLUtdps3S@127.0.0.1:7777"
    return Grant(address, Macaroon.mint(b"secret"), KeyStore(os.urandom(32))).serialize()
