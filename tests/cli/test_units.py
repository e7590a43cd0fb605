import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from storjfs.messages.wording import printable
from storjfs.settings import units

NOON = 1772366400 * 10**9  # 2026-03-01 12:00 UTC
HOUR = 3600 * 10**9


@pytest.fixture
def in_berlin(monkeypatch):
    """At noon UTC on 1 March 2026, plus a day."""
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        patch.setattr(time, "time_ns", lambda: NOON + 24 * HOUR)
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.parse_size, "10G", 10 << 30),
        (units.parse_size, "10GiB", 10 << 30),
        (units.parse_size, "10gi", 10 << 30),
        (units.parse_size, "1.5 gb", 1_500_000_000),
        (units.parse_size, " .5\u00a0T ", 1 << 39),
        (units.parse_size, "4096 bytes", 4096),
        (units.parse_rate, "10M", 10 << 20),
        (units.parse_rate, "2 MB/s", 2_000_000),
        (units.parse_rate, "2MBps", 2_000_000),
        (units.parse_rate, "8Mbit", 1_000_000),
        (units.parse_rate, "8 mbps", 1_000_000),
        (units.parse_rate, "off", 0),
        (units.parse_duration, "90", 90),
        (units.parse_duration, "5m", 300),
        (units.parse_duration, "1h30m", 5400),
        (units.parse_duration, "2 Hours 1 sec", 7201),
        (units.parse_duration, "250ms", 0.25),
        (units.parse_past_time, "2026-03-01 13:00", NOON),
        (units.parse_past_time, "2026/3/1 9:00", NOON - 4 * HOUR),
        (units.parse_past_time, "2026-03-01", NOON - 13 * HOUR),
        (units.parse_past_time, "2026-03-01t12:00:00.5z", NOON + 500_000_000),
        (units.parse_past_time, "2026-03-01 12:00 UTC", NOON),
        (units.parse_past_time, "2026-03-01 07:00:00 -0500", NOON),
        (units.parse_past_time, "2h ago", NOON + 22 * HOUR),
        (units.parse_past_time, "1 day ago", NOON),
        (units.parse_expiry, "7d", NOON + 8 * 24 * HOUR),
        (units.parse_expiry, "1.5 days", NOON + 60 * HOUR),
        (units.parse_expiry, "2026-03-03 13:00", NOON + 48 * HOUR),
    ],
)
def test_quantities_are_read_as_people_type_them(in_berlin, parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (units.parse_size, "1,500M", "decimals or thousands"),
        (units.parse_size, "1.5", "needs a unit"),
        (units.parse_size, "-1G", "not a size"),
        (units.parse_rate, "10Mb/s", "bits or bytes"),
        (units.parse_rate, "100", "give a unit"),
        (units.parse_duration, "1M", "ambiguous"),
        (units.parse_duration, "-5m", "not a duration"),
        (units.parse_duration, "1h30", "not a duration"),
        (units.parse_past_time, "01/02/2026", "the day or the month"),
        (units.parse_past_time, "2025-10-26 02:30", "clocks changed"),
        (units.parse_past_time, "2h", "2h ago"),
        (units.parse_past_time, "2 ago", "needs a unit"),
        (units.parse_past_time, "2026-02-30", "not a time"),
        (units.parse_past_time, "2027-01-01", "in the future"),
        (units.parse_expiry, "7", "needs a unit"),
        (units.parse_expiry, "2026-01-01", "not in the future"),
    ],
)
def test_a_doubtful_quantity_is_refused_with_its_cause(in_berlin, parse, text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text)


def test_a_printed_time_reads_back(in_berlin):
    assert units.parse_past_time(units.format_time(NOON)) == NOON


@settings(deadline=None)
@given(st.text("0123456789.,:-+/ TZkKMGibBshdago") | st.text())
def test_any_text_gives_a_number_or_a_message_that_quotes_it(text):
    for parse in (units.parse_size, units.parse_rate, units.parse_duration, units.parse_expiry):
        try:
            assert parse(text) >= 0
        except ValueError as error:
            assert "'" in str(error) or '"' in str(error)


def test_names_keep_their_letters_and_lose_their_power():
    name = b"caf\xc3\xa9 \x1b[2J\n\xc2\x9b\xe2\x80\xae\xff".decode(errors="surrogateescape")
    assert printable(name) == r"café \x1b[2J\n\x9b\u202e\xff"
