#!/usr/bin/env bash
# Builds every firmware example and runs the QEMU ones. With --lint, also checks rustfmt and clippy.
set -euo pipefail
cd "$(dirname "$0")/.."
case "$*" in
    "" | --lint) ;;
    *) echo "Usage: $0 [--lint]" >&2; exit 2 ;;
esac
source scripts/firmware-setup.sh
need flashrom have flashrom
set_up "$@"

boards=(stm32-settings stm32-quad nrf52-logger)

# lint FOLDER TARGET [CARGO OPTIONS]
lint() {
    in_package "$1" "${clippy[@]}" --quiet ${CI:+--locked} --release --target "${@:2}" -- -D warnings
}

if [ "$*" = --lint ]; then
    echo "== rustfmt and clippy"
    (cd examples/firmware && cargo fmt --check)
    host_cargo clippy --all-targets -- -D warnings
    for package in "${boards[@]}" qemu; do lint "$package" $M4; done
    lint qemu $M0
    lint pico-programmer $M0
    lint riscv $RV
    for layer in "" driver records files asynch async-files keys-only files-only maintain bootloader bridge; do lint size $M4 --features "$layer"; done
fi

# link BOARD TARGET
link() {
    echo "== $1: linking only, with no C compiler"
    CC=false build "$1" "$2"
    (cd "$out/$2/release" && arm-none-eabi-size "$1")
}

for board in "${boards[@]}"; do link "$board" $M4; done
link pico-programmer $M0

echo "== riscv: compiling only"
CC=false build riscv $RV
# The adapter needs a C library for the target, so only its choice of features is checked.
features=$(cargo tree --quiet -p dataflash-storage --no-default-features --features littlefs2 --target $RV -e features)
if grep 'portable-atomic feature "critical-section"' <<<"$features"; then exit 1; fi

echo "== The chip's image"
cargo run --quiet -p dataflash-cli -- create examples/assets "$out/chip.img" \
    --chip at45db161e --kv-blocks 16 --log-blocks 32 --kv examples/factory.csv

for pair in "$M4 mps2-an386" "$M0 mps2-an385"; do
    read -r target machine <<<"$pair"
    echo "== qemu: $target on $machine"
    build qemu "$target"
    run_in_qemu "$out/$target/release/qemu" --machine "$machine" --image "$out/chip.img"
    run_in_qemu "$out/$target/release/update" --machine "$machine"
done

# The `cargo run` above has built the tool.
export DATAFLASH=$CARGO_TARGET_DIR/debug/dataflash
for port in uart rtt; do
    echo "== qemu: the tool and flashrom through the bridge, over $port"
    run_in_qemu "$out/$M4/release/bridge" --port $port --host scripts/bridge-host.sh
done
