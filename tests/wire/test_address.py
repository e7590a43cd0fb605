import pytest

from storjfs.crypto.identity import node_id_from_text
from storjfs.wire.address import Address, AddressError, HostPort, UnixPath

ID = "12EayRS2V1kEsWESU9QMRseFhdxYxKicsiFmxrsLZHeLUtdps3S"
NODE_ID = node_id_from_text(ID)


@pytest.mark.parametrize(
    ("text", "address"),
    [
        (f"{ID}@satellite.example:7777", Address(NODE_ID, HostPort("satellite.example", 7777))),
        (f"grpc://{ID}@[::1]:80", Address(NODE_ID, HostPort("::1", 80), grpc=True)),
        (f"grpc+unix://{ID}@/a%20b%40%3F/s", Address(NODE_ID, UnixPath("/a b@?/s"), grpc=True)),
    ],
)
def test_an_address_reads_and_writes_alike(text, address):
    assert (Address.parse(text), str(address)) == (address, text)


def test_the_other_forms_of_storjs_grants_are_read():
    assert Address.parse(f"storj://{ID}@host:1?debounce=2") == Address(NODE_ID, HostPort("host", 1))
    assert Address.parse("mars.tardigrade.io:7777").node_id == NODE_ID


@pytest.mark.parametrize(
    "text",
    [
        "",
        "host:1",
        f"{ID}@host",
        f"{ID}@host:65536",
        f"{ID[:-1]}@host:1",
        f"http://{ID}@host:1",
        f"grpc+unix://{ID}@s",
    ],
)
def test_a_bad_address_is_refused(text):
    with pytest.raises(AddressError):
        Address.parse(text)


def test_only_a_local_satellite_may_name_a_local_socket():
    local = Address.parse(f"grpc+unix://{ID}@/run/s")
    assert local.node(NODE_ID, "unix:/run/node") == Address(NODE_ID, UnixPath("/run/node"))
    with pytest.raises(AddressError):
        Address.parse(f"{ID}@host:1").node(NODE_ID, "unix:/run/node")
