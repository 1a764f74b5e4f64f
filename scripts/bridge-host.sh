#!/usr/bin/env bash
# The host's side of the `bridge` firmware in QEMU. qemu-rtt runs it with the address of the firmware's port, and
# DATAFLASH names the tool.
set -euo pipefail
cd "$(dirname "$0")/.."
chip=serprog:$1
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$DATAFLASH" create examples/assets "$work/chip.img" --chip at45db011d --kv-blocks 4 --log-blocks 5 \
    --kv examples/factory.csv >/dev/null
"$DATAFLASH" flash "$work/chip.img" "$chip"
"$DATAFLASH" verify "$work/chip.img" "$chip"

"$DATAFLASH" put "$chip" examples/factory.csv notes/
"$DATAFLASH" rm "$chip" www/style.css
"$DATAFLASH" kv set "$chip" serial WS-0042

"$DATAFLASH" dump "$chip" "$work/unit.bin"
"$DATAFLASH" check "$work/unit.bin"
"$DATAFLASH" cat "$work/unit.bin" notes/factory.csv | cmp - examples/factory.csv

PATH=$PATH:/usr/sbin flashrom -p "serprog:ip=$1" -c AT45DB011D -r "$work/flashrom.bin" >"$work/flashrom.txt" 2>&1 ||
    { cat "$work/flashrom.txt" >&2; exit 1; }
cmp "$work/unit.bin" "$work/flashrom.bin"
echo "flashrom reads the same bytes"

"$DATAFLASH" kv set "$chip" finished true --type bool
