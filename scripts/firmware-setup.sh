# Sourced by the firmware scripts, from the repository's root: installs the cross tools and QEMU,
# and defines how to build for a Cortex-M and a RISC-V.

source scripts/packages.sh

M4=thumbv7em-none-eabihf
M0=thumbv6m-none-eabi
RV=riscv32imc-unknown-none-elf

root=$PWD
mkdir -p "${CARGO_TARGET_DIR:=target}"
CARGO_TARGET_DIR=$(cd "$CARGO_TARGET_DIR" && pwd)
out=$CARGO_TARGET_DIR/firmware

have_targets() {
    local target
    for target in $M4 $M0 $RV; do [ -d "$(rustc --print target-libdir --target $target)" ] || return 1; done
}

have_debian_rust() {
    [ -x /usr/bin/cargo ] && [ -f "$(/usr/bin/rustc --print sysroot)/lib/rustlib/src/rust/library/core/Cargo.toml" ]
}

have_newlib() {
    echo '#include <string.h>' | arm-none-eabi-gcc -E -
}

add_targets() {
    have rustup >/dev/null || return 1
    local limit=()
    ! have timeout >/dev/null || limit=(timeout 120)
    RUSTUP_MAX_RETRIES=0 ${limit[@]+"${limit[@]}"} rustup target add $M4 $M0 $RV >/dev/null 2>&1
}

# For qemu-system-arm, apt would remove a newer qemu-utils, such as one from backports.
install_qemu() {
    need qemu-system-arm have qemu-system-arm
    if [ ${#missing[@]} -gt 0 ] && have apt-get >/dev/null; then
        local offered installed
        installed=$(dpkg-query -W -f '${Version}' qemu-utils 2>/dev/null) || true
        if [ -n "$installed" ] && as_root apt-get update -qq && ! apt-get install -s --no-remove qemu-system-arm >/dev/null 2>&1; then
            offered=$(LC_ALL=C apt-cache policy qemu-system-arm | awk '/Candidate: [0-9]/ { print $2 }')
            if [ -n "$offered" ] && dpkg --compare-versions "$installed" gt "$offered"; then
                echo "Downgrading qemu-utils from $installed to $offered, to match qemu-system-arm"
                missing+=("qemu-utils=$offered")
                install_missing --allow-downgrades
            fi
        fi
    fi
    install_missing
}

# set_up [--lint]: sets `cross_env`, the environment in which cargo can build for all three targets.
set_up() {
    need_littlefs_tools
    need gcc-arm-none-eabi have arm-none-eabi-gcc
    need libnewlib-dev have_newlib
    cross_env=(CARGO_TARGET_DIR="$out")
    if ! have_targets && ! add_targets; then
        echo "rustup cannot add $M4, $M0 and $RV: building core from source with Debian's Rust"
        have_debian_rust 2>/dev/null || missing+=(rustc-web cargo-web rust-web-src)
        [ "${1:-}" != --lint ] || need rust-web-clippy test -x /usr/bin/cargo-clippy
        # Debian's Rust has no rust-lld, and build-std is unstable.
        cross_env+=(
            PATH="/usr/bin:$PATH" RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 CARGO_UNSTABLE_BUILD_STD=core
            CARGO_TARGET_THUMBV7EM_NONE_EABIHF_LINKER=arm-none-eabi-ld
            CARGO_TARGET_THUMBV6M_NONE_EABI_LINKER=arm-none-eabi-ld
        )
        clippy=(/usr/bin/cargo-clippy clippy)
    fi
    install_missing
    install_qemu
}

clippy=(cargo clippy)

# in_package FOLDER COMMAND...: runs in a package's folder, so that its .cargo/config.toml applies.
in_package() {
    (cd "$root/examples/firmware/$1" && shift && env "${cross_env[@]}" "$@")
}

# build FOLDER TARGET [CARGO OPTIONS]
build() {
    in_package "$1" cargo build --quiet ${CI:+--locked} --release --target "${@:2}"
}

# host_cargo COMMAND [OPTIONS]: cargo on qemu-rtt, with the user's own toolchain.
host_cargo() {
    CARGO_TARGET_DIR=$out/host cargo "$1" --quiet ${CI:+--locked} \
        --manifest-path "$root/examples/firmware/qemu-rtt/Cargo.toml" "${@:2}"
}

# run_in_qemu ELF [OPTIONS]: prints the RTT output, and fails unless the firmware passes.
run_in_qemu() {
    host_cargo run -- "$@"
}
