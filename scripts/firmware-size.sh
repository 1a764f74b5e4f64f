#!/usr/bin/env bash
# Prints the flash, static RAM and peak stack of each layer on a Cortex-M4. docs/firmware.md has
# the method. With --no-stack it runs nothing, which is quicker. It fails if a row has grown by more than 2%
# over the figure on that page.
set -euo pipefail
cd "$(dirname "$0")/.."
case "$*" in
    "") binaries=(flash stack) ;;
    --no-stack) binaries=(flash) ;;
    *) echo "Usage: $0 [--no-stack]" >&2; exit 2 ;;
esac
source scripts/firmware-setup.sh
set_up >&2
results=$out/size
rm -rf "$results"
mkdir -p "$results"

# Prints the text, data and bss of an ELF.
sections() {
    arm-none-eabi-size "$1" | awk 'NR == 2 { print $1, $2, $3 }'
}

# Prints two figures for each function, sorted by the first: the bytes that the function pushes and reserves, and
# the bytes of the deepest chain of direct calls that starts with it.
frames() {
    arm-none-eabi-objdump --disassemble --demangle --no-show-raw-insn "$1" | awk -F '\t' '
        function chain(at,    callees, count, i, deepest, depth) {
            if (at in known) return known[at]
            known[at] = 0
            count = split(calls[at], callees, " ")
            for (i = 1; i <= count; i++) if ((depth = chain(callees[i])) > deepest) deepest = depth
            return known[at] = bytes[at] + deepest
        }
        /^[0-9a-f]+ <.*>:$/ { at = substr($0, 1, 8); sub(/^0+/, "", at); name[at] = substr($0, 11, length($0) - 12) }
        $2 ~ /^push/ || ($2 ~ /^stmdb/ && $3 ~ /^sp!/) { sub(/.*\{/, "", $3); bytes[at] += 4 * split($3, _, ",") }
        $2 ~ /^str/ && $3 ~ /\[sp, #-4\]!/ { bytes[at] += 4 }
        $2 ~ /^sub/ && $3 ~ /^sp, (sp, )?#/ { sub(/.*#/, "", $3); bytes[at] += $3 }
        $2 ~ /^b(l|\.w|\.n)$/ && $3 !~ /\+0x[0-9a-f]+>$/ { split($3, target, " "); calls[at] = calls[at] " " target[1] }
        END { for (at in name) print bytes[at] + 0, chain(at), name[at] " @" at }' | sort -rn
}

# row LAYER TITLE
row() {
    local elf=$results/$1-flash.elf stack=- chain=- published binary text data bss
    build size $M4 --features "$1" "${binaries[@]/#/--bin=}"
    for binary in "${binaries[@]}"; do cp "$out/$M4/release/$binary" "$results/$1-$binary.elf"; done
    arm-none-eabi-nm --demangle --size-sort --reverse-sort --radix=d "$elf" >"$results/$1-symbols.txt"
    frames "$elf" >"$results/$1-frames.txt"
    if [ -f "$results/$1-stack.elf" ]; then
        run_in_qemu "$results/$1-stack.elf" >"$results/$1-stack.txt" || { cat "$results/$1-stack.txt" >&2; exit 1; }
        stack=$(awk '$1 == "stack" && $2 > most { most = $2 } END { print most }' "$results/$1-stack.txt")
        chain=$(awk '$3 ~ /^size::calls::/ && $2 > most { most = $2 } END { print most }' "$results/$1-frames.txt")
    fi
    read -r text data bss < <(sections "$elf")
    text=$((text - base_text)) data=$((data - base_data)) bss=$((bss - base_bss))
    printf "$format" "$2" $((text + data)) $text $data $((data + bss)) "$stack" "$chain"
    published=$(awk -F ' *[|] *' -v title="$2" '$2 == title { print $3; exit }' docs/firmware.md)
    [ $((100 * (text + data))) -le $((102 * ${published:-0})) ] || grown+=("$2")
}

build size $M4 --bin=flash
cp "$out/$M4/release/flash" "$results/baseline-flash.elf"
read -r base_text base_data base_bss < <(sections "$results/baseline-flash.elf")

grown=()
format='| %-22s | %6s | %12s | %19s | %10s | %10s | %13s |\n'
printf "$format" Bytes Flash "of that code" "of that initial RAM" "Static RAM" "Peak stack" "Deepest chain"
echo '|---|--:|--:|--:|--:|--:|--:|'
row driver '`DataFlash`'
row records 'with store and log'
row files 'with files too'
binaries=(flash)
row asynch 'async, store and log'
row async-files 'async, with files'
row keys-only 'keys only'
row files-only 'files only'
row maintain 'store, log, `maintain`'
build size $M4 --features bootloader --bin=bootloader
cp "$out/$M4/release/bootloader" "$results/bootloader.elf"
read -r text data bss < <(sections "$results/bootloader.elf")
echo
echo "A whole bootloader with embassy-boot and a \`Partition\`: $((text + data)) bytes of flash."
echo "$(in_package size rustc --version | cut -d ' ' -f 1-2), arm-none-eabi-gcc $(arm-none-eabi-gcc -dumpversion)."
echo "The ELFs, with their symbols, frames and stack by call, are in ${results#"$root"/}."

# bridge_bytes FEATURE
bridge_bytes() {
    build size $M4 --features "$1" --bin=bridge || return
    cp "$out/$M4/release/bridge" "$results/$1.elf"
    read -r text data bss < <(sections "$results/$1.elf")
    echo $((text + data - base_text - base_data))
}

blocking=$(bridge_bytes bridge)
asynch=$(bridge_bytes async-bridge)
echo "The serprog \`Bridge\`: $blocking bytes of flash, or $asynch async."
[ "$blocking" -le 3000 ] && [ "$asynch" -le 3000 ] || { echo "The bridge must fit in 3000 bytes." >&2; exit 1; }

if [ -z "$*" ]; then
    for layer in "" driver records files asynch; do
        build size $M0 --features "$layer" --bin=flash
        read -r text data bss < <(sections "$out/$M0/release/flash")
        if [ -z "$layer" ]; then base_text=$((text + data)); else echo "Flash of $layer on a Cortex-M0: $((text + data - base_text))"; fi
    done
    build size $M4 --features async-files --bin=ram
    arm-none-eabi-nm --size-sort --radix=d "$out/$M4/release/ram" | sed -nE 's/^0*([0-9]+) . (RAM .*)/\2: \1/p' | sort
fi

for title in "${grown[@]}"; do echo "The row \"$title\" is over 2% larger than docs/firmware.md says." >&2; done
[ ${#grown[@]} = 0 ]
