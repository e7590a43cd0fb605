"""Grant, passphrase and config files, as editors and shells save them."""

import codecs
import textwrap

import pytest

from storjfs.cli.access import read_passphrase
from storjfs.messages.failure import Failure
from storjfs.settings import config, grants

SAVED_AS = {
    "plain": lambda text: text.encode(),
    "newline": lambda text: f"{text}\n\n".encode(),
    "crlf": lambda text: f"{text}\n".replace("\n", "\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: f"{text}\n".replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_every_encoding_gives_the_same_values(at_home, some_grant, save):
    for pasted in (some_grant, f'"{some_grant}"', f" “{some_grant}” ", textwrap.fill(some_grant, 64)):
        assert grants.resolve(str(at_home.file("grant", save(pasted)))).serialize() == some_grant
    assert read_passphrase(at_home.file("passphrase", save("grüne  Äpfel"))) == "grüne  Äpfel"
    at_home.file(config.config_file(), save('# größer\n[mount]\ncache-size = "1.5 gb"\nwrite_through = true'))
    assert config.mount_defaults() == {"cache_size": "1.5 gb", "write_through": True}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('"open sesame"\n', "quotes around it"),
        ("open sesame \n", "spaces at its ends"),
        ("open\u00a0sesame", "invisible characters"),
        ("open sesame\0", "NUL bytes"),
        ("open  sesame\0", "NUL bytes"),
        ("open sesame\0\0\0", "NUL bytes"),
        ("open\nsesame\n", "on one line"),
        ("\n", "on one line"),
        ("grüne".encode("cp1252"), "save it as UTF-8"),
        (b"x" * (2 << 20), "larger than 1 MiB"),
    ],
    ids=lambda value: value[:12],
)
def test_a_doubtful_passphrase_is_refused_without_being_shown(user, content, cause):
    with pytest.raises(Failure, match=cause) as refusal:
        read_passphrase(user.file("passphrase", content))
    assert "sesame" not in refusal.value.message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("version = 2", "upgrade storjfs"),
        ("[mount]\ncache-size = 10G", "line 2.*with straight quotes"),
        ('[mount]\ncache-size = "1,5G"', "cache-size: the comma"),
        ('[mount]\ncach-size = "1G"', "unknown setting"),
        ('[mount]\nwrite-through = "no"', "true or false"),
        ('cache-size = "1G"', r"go under \[mount\]"),
    ],
)
def test_a_wrong_config_names_its_fault(at_home, content, cause):
    at_home.file(config.config_file(), content)
    with pytest.raises(Failure, match=cause):
        config.mount_defaults()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"version": 2, "vault": []}', "upgrade storjfs"),
        ('{"version": 1, "gra', "damaged"),
        ("[]", "damaged"),
    ],
)
def test_saved_grants_that_cannot_be_read_are_left_alone(user, some_grant, content, cause):
    path = user.file(user.config / "access.json", content)
    assert cause in user.refusal("access", "import", "work", input=some_grant)
    assert path.read_text() == content
