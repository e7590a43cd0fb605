"""`storjfs service install`: a systemd user unit for one mount."""

import os
import sys

import click
import platformdirs
from click.core import ParameterSource

from storjfs.cli.display import note, say
from storjfs.cli.mount import mount
from storjfs.daemon.mount_table import locate
from storjfs.daemon.remotes import gcs
from storjfs.messages.failure import Failure
from storjfs.settings import grants
from storjfs.settings.folders import mount_name, write_private
from storjfs.settings.location import Location

_INHERITED = ("XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_STATE_HOME", "UPLINK_CONFIG_DIR")

_UNIT = """\
[Unit]
Description=storjfs mount {name}
StartLimitIntervalSec=0

[Service]
Type=notify
ExecStart={command}
{environment}# Only the daemon gets SIGTERM, so that the embedded store outlasts the last drain.
KillMode=mixed
TimeoutStopSec=10min
Restart=on-failure
RestartSec=15
# Unmounted on purpose, with changes left for the next mount.
RestartPreventExitStatus={pending_status}

[Install]
WantedBy=default.target
"""


@click.group()
def service() -> None:
    """Start a mount at login or boot, with systemd."""


@service.command(context_settings={"ignore_unknown_options": True})
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED, metavar="BUCKET[/PREFIX] DIR [MOUNT OPTIONS]")
def install(arguments: tuple[str, ...]) -> None:
    """Write a user unit that runs `storjfs mount` with these arguments."""
    with mount.make_context("storjfs service install", list(arguments)) as context:
        mountpoint, mounted = locate(context.params["mountpoint"])
        if not mounted and not os.path.isdir(mountpoint):
            raise Failure(f"the mountpoint {mountpoint} is not a folder; create it with mkdir")
        location = Location.parse(context.params["location"])
        access, local = context.params["access"], context.params["local"]
        gcs.check_options(
            location, access, local, context.params["gcs_parts_bucket"], context.params["gcs_billing_project"]
        )
        place = _place_options(location, access, local)
        options = [*place, *_other_options(context, arguments)]
    command = [
        sys.executable,
        "-P",
        "-m",
        "storjfs",
        "mount",
        "--foreground",
        *options,
        str(location),
        mountpoint,
    ]
    name = mount_name(mountpoint)
    unit = platformdirs.user_config_path("systemd") / "user" / f"storjfs-{name}.service"
    text = _UNIT.format(
        name=name,
        command=" ".join(_quoted(word.replace("$", "$$")) for word in command),
        environment="".join(f"Environment={_quoted(setting)}\n" for setting in _environment(location)),
        pending_status=os.EX_TEMPFAIL,
    )
    write_private(unit, text)
    say(f"Wrote {unit}. To start it now and at every login:")
    say(f"  systemctl --user daemon-reload && systemctl --user enable --now {unit.name}")
    say("To start it at boot, before you log in, also run: loginctl enable-linger")


def _environment(location: Location) -> list[str]:
    """What decides where things are. systemd does not pass on the environment of a shell."""
    names = list(_INHERITED)
    if location.scheme == "gs":
        names.append(gcs.EMULATOR_VARIABLE)
        if os.path.isfile(os.environ.get(gcs.CREDENTIALS_VARIABLE, "")):  # and so not a pasted key
            names.append(gcs.CREDENTIALS_VARIABLE)
    return [f"{name}={os.environ[name]}" for name in names if os.environ.get(name)]


def _place_options(location: Location, access: str | None, local: bool) -> list[str]:
    """Spelled out, so that a later change of the default grant cannot move the mount to another place."""
    way_out = "save it with `storjfs access import NAME`, and give --access NAME"
    if location.scheme != "sj":
        return []
    if grants.choose(access, local) is None:
        note(grants.embedded_notice(local))
        return ["--local"]
    saved = grants.load()
    if access is None:
        if os.environ.get(grants.ENVIRONMENT_VARIABLE):
            raise Failure(f"the service would not see {grants.ENVIRONMENT_VARIABLE}; {way_out}")
        return [f"--access={saved.default}"]
    if access == "-" or grants.is_typed_out(access):
        raise Failure(f"a grant in a unit file would show in every process list; {way_out}")
    is_file = access not in saved.grants and os.path.exists(os.path.expanduser(access))
    return [f"--access={os.path.abspath(os.path.expanduser(access)) if is_file else access}"]


def _other_options(context: click.Context, arguments: tuple[str, ...]) -> list[str]:
    """As typed, so that the unit reads well. Those left out still come from the config file."""
    typed, _, _ = mount.make_parser(context).parse_args(list(arguments))
    options = []
    for option in mount.params:
        is_typed = context.get_parameter_source(option.name or "") is ParameterSource.COMMANDLINE
        if not isinstance(option, click.Option) or not is_typed:
            continue
        value = typed[option.name or ""]
        if option.name == "state_dir":
            value = locate(os.path.expanduser(value))[0]
        if option.name in ("access", "local", "foreground"):
            continue
        if option.is_flag:
            options.append(option.opts[0] if value else option.secondary_opts[0])
        else:
            options += [f"{option.opts[0]}={each}" for each in (value if option.multiple else [value])]
    return options


def _quoted(word: str) -> str:
    """One word of a unit file, whatever it holds."""
    plain = "".join(
        chr(byte) if 0x20 <= byte < 0x7F and byte not in b'"\\' else f"\\x{byte:02x}"
        for byte in os.fsencode(word)
    )
    return '"' + plain.replace("%", "%%") + '"'
