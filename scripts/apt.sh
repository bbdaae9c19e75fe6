# shellcheck shell=bash
# For the other scripts to source.

fail() { echo "${0##*/}: $*" >&2; exit 1; }

apt_install() {
    local missing=() package sudo=()
    command -v apt-get >/dev/null || fail "found no apt-get to install these with; see docs/how-to/install.md: $*"
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed" ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        command -v sudo >/dev/null || fail "ask for these packages, or see docs/how-to/install.md: ${missing[*]}"
        sudo=(sudo)
    fi
    echo "${0##*/}: installing ${missing[*]}"
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}
