# shellcheck shell=bash
# Sourced by scripts/run, scripts/test and .ci/run. `set_up run` or `set_up test` installs what is missing.

checkout=$(dirname "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")")
venv=$checkout/.venv

run_packages=(fuse3 libfuse3-dev pkg-config gcc libc6-dev libisal2)
test_packages=(git vim rsync sqlite3 libglib2.0-bin attr acl fio restic iproute2 dbus-daemon)

tell() { printf '%s\n' "$*" >&2; }
give_up() { tell "Error: $*"; exit 1; }
has() { command -v "$1" >/dev/null; }

install_missing() {
    local package missing=() as_root=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        has sudo || give_up "have root run this, then try again: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    tell "Installing system packages${as_root:+ with sudo}: ${missing[*]}"
    # One broken third-party source fails the update, though the packages may well be at hand.
    "${as_root[@]}" apt-get -qq update >&2 || true
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends "${missing[@]}" >&2 ||
        give_up "could not install ${missing[*]}; install them, then try again"
}

check_without_apt() {
    has fusermount3 && has cc && has pkg-config && pkg-config --exists fuse3 && return
    give_up "install FUSE 3 with its headers, pkg-config, a C compiler, ISA-L, and Python 3.11 or newer with" \
        "its headers, then try again. Fedora: fuse3 fuse3-devel pkgconf gcc isa-l python3-devel." \
        "Arch: fuse3 pkgconf gcc isa-l python. The tests also use git, vim, rsync, sqlite3, gio, attr, acl, fio, iproute2 and dbus."
}

find_python() {
    local candidate
    for candidate in python3 python3.14 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

can_build_with() {
    "$1" -c 'import ensurepip, os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null
}

make_venv() {
    local python
    if has apt-get; then
        has python3 || install_missing python3
        find_python >/dev/null || install_missing python3.11
    fi
    python=$(find_python) || give_up "storjfs needs Python 3.11 or newer; install it, then try again"
    if ! can_build_with "$python" && has apt-get; then
        install_missing "$python-venv" "$python-dev"
    fi
    tell "Making the virtual environment $venv"
    "$python" -m venv --clear "$venv" >&2
}

install_python_packages() {
    local stamp=$venv/installed-for-$1 extras=$2 wanted
    wanted="$checkout $(cksum <"$checkout/pyproject.toml")"
    [[ -x $venv/bin/python && -f $stamp && $(<"$stamp") == "$wanted" ]] && return
    "$venv/bin/python" -m pip --version &>/dev/null || make_venv
    tell "Installing storjfs$extras and its Python packages into $venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$checkout$extras" >&2 ||
        give_up "pip failed, as shown above; mend the cause, then try again"
    echo "$wanted" >"$stamp"
}

set_up() {
    local packages=("${run_packages[@]}") extras=
    if [[ $1 == test ]]; then
        packages+=("${test_packages[@]}")
        extras='[gcs,test]'
    fi
    [[ $(uname -s) == Linux ]] || give_up "storjfs runs on Linux only"
    if has apt-get; then install_missing "${packages[@]}"; else check_without_apt; fi
    install_python_packages "$1" "$extras"
    export PATH=$venv/bin:$PATH
}
