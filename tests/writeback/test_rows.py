import pytest

from storjfs.writeback.state.row import Claim, Kind, Row


@pytest.mark.parametrize(
    "value",
    [
        "plain",
        "\U0001f4be\0",
        b"caf\xe9".decode(errors="surrogateescape"),
        2**64 - 1,
        2**64 + 1,
        -(2**63) - 1,
    ],
)
def test_a_row_keeps_what_another_tool_put_into_metadata(value):
    data = {"metadata": {"key": value, str(value): "value"}}
    row = Row(Kind.FILE, data, 1, b"\xff", 7, True, True, 5, ((Claim.STORED, b"a/\xff"),), ("log",))
    assert Row.decoded(row.encoded()) == row
