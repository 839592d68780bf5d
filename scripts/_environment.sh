# Sourced by the scripts beside it. `use_environment [EXTRA...]` makes .venv if need be, and
# installs the package with those extras unless that is done for this pyproject.toml.
# It sets $root and $venv, and prints to stderr only.

root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd -P)
venv=$root/.venv

_find_python() {
    local name
    for name in ${PYTHON:+"$PYTHON"} python3 python python3.{11..19}; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "error: Python 3.11 or later is needed; put it on PATH, or name it in \$PYTHON" >&2
    return 1
}

# The folder counts too: an editable install does not follow a checkout that is moved or copied.
_wanted_stamp() {
    echo "$(cksum <"$root/pyproject.toml") $root"
}

_is_installed() {
    local part wanted
    wanted=$(_wanted_stamp)
    [[ -x $venv/bin/python ]] || return 1
    for part in package "$@"; do
        [[ -f $venv/installed/$part && $(<"$venv/installed/$part") == "$wanted" ]] || return 1
    done
}

use_environment() {
    _is_installed "$@" && return
    local python
    python=$(_find_python) || exit 1
    "$python" "$root/scripts/_install.py" "$venv" "$(_wanted_stamp)" "$@" >&2 </dev/null || exit 1
}
