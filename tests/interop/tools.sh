# shellcheck shell=bash
# Sourced by the suites and by CI. Installs outside tools into a cache outside the clone.

POSTERN_ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
POSTERN_CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/postern
export POSTERN_ROOT POSTERN_CACHE
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$POSTERN_CACHE/target}
export PYTHONDONTWRITEBYTECODE=1

# python_installer: installs uv unless it is there.
python_installer() {
  local uv=$POSTERN_CACHE/python/uv
  [[ -x $uv/bin/uv ]] && return
  python3 -m venv "$uv"
  "$uv/bin/pip" install --quiet uv==0.13.15
}

# python_tools NAME REQUIREMENTS: makes the environment $POSTERN_CACHE/python/NAME and puts it first on PATH.
python_tools() {
  local uv=$POSTERN_CACHE/python/uv environment=$POSTERN_CACHE/python/$1
  if ! cmp -s "$2" "$environment/requirements.txt"; then
    python_installer
    python3 -m venv --clear --without-pip "$environment"
    "$uv/bin/uv" pip install --quiet --system-certs --cache-dir "$uv/cache" --python "$environment" --requirement "$2"
    cp "$2" "$environment/requirements.txt"
  fi
  PATH=$environment/bin:$PATH
}

# debian_tool COMMAND PACKAGE: installs the package unless the command is there.
debian_tool() {
  PATH=$PATH:/usr/sbin
  command -v "$1" >/dev/null && return
  if ((EUID != 0)); then
    echo "$1 is missing. Install it (on Debian: apt-get install $2) and try again." >&2
    return 1
  fi
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$2" >/dev/null
}

# copy_checkout FOLDER: a fresh copy of the working tree, for tools that write beside their sources.
copy_checkout() {
  rm -rf "$1"
  mkdir -p "$1"
  git -C "$POSTERN_ROOT" ls-files -z --cached --others --exclude-standard |
    tar -C "$POSTERN_ROOT" --null --files-from - --ignore-failed-read --format posix --create | tar -C "$1" --extract
}

# node_tools FOLDER: installs the locked packages of a folder in such a copy.
node_tools() {
  (cd "$1" && npm ci --ignore-scripts --no-audit --no-fund --prefer-offline --loglevel error)
}
