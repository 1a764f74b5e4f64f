# Sourced by the set-up scripts: installs what is missing on Debian or Ubuntu, or names it.

missing=()

# need PACKAGE COMMAND...: notes PACKAGE as missing unless COMMAND succeeds.
need() {
    local package=$1
    shift
    "$@" >/dev/null 2>&1 || missing+=("$package")
}

have() {
    PATH="$PATH:/usr/sbin" command -v "$1"
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

install_missing() {
    [ ${#missing[@]} -gt 0 ] || return 0
    if ! have apt-get >/dev/null || { [ "$(id -u)" != 0 ] && ! have sudo >/dev/null; }; then
        echo "Missing, by their Debian package names: ${missing[*]}" >&2
        echo "Install them with your package manager, then run this again." >&2
        exit 1
    fi
    echo "Installing with apt-get: ${missing[*]}"
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" "${missing[@]}"
    missing=()
}

have_libclang() {
    [ -n "${LIBCLANG_PATH:-}" ] || [ "$(uname)" = Darwin ] ||
        compgen -G '/usr/lib/llvm-*/lib/libclang.so*' || compgen -G '/usr/lib*/libclang.so*'
}

# littlefs2 compiles littlefs and generates its bindings.
need_littlefs_tools() {
    have cargo >/dev/null || { echo "Missing: Rust 1.88 or later, with cargo on PATH." >&2; exit 1; }
    need build-essential have cc
    need clang have clang
    need libclang-dev have_libclang
}
