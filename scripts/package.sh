#!/usr/bin/env bash
# Uses the release from outside the checkout: packages every crate, installs the tool from its
# package and from a git URL, and runs the examples of the README and of three guide
# pages in a new project.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh
root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=$root/target/package-check
crates=(dataflash-core dataflash-sim dataflash-storage dataflash-cli)

round_trip() {
    "$1/bin/dataflash" create "$root/examples/assets" "$1/image.bin" --chip at45db161e
    "$1/bin/dataflash" extract "$1/image.bin" "$1/files"
    diff -r "$root/examples/assets" "$1/files"
}

echo "== The tool, from its package"
rm -f "$CARGO_TARGET_DIR"/package/*.crate
cargo package --quiet --locked --allow-dirty --no-verify "${crates[@]/#/--package=}"
patches=()
for crate in "${crates[@]}"; do
    mkdir "$work/$crate"
    tar -xmzf "$CARGO_TARGET_DIR/package/$crate"-[0-9]*.crate -C "$work/$crate" --strip-components 1
    [ "$crate" = dataflash-cli ] || patches+=(--config "patch.crates-io.$crate.path='$work/$crate'")
done
(cd "$work" && cargo install --quiet --debug --path dataflash-cli --root from-package "${patches[@]}")
round_trip "$work/from-package"

echo "== The tool, from a git URL (the last commit)"
(cd "$work" && cargo install --quiet --debug --locked --git "file://$root" --root from-git dataflash-cli)
round_trip "$work/from-git"

echo "== The manual's examples, in a new project"
cd "$work"
cargo new --quiet --vcs none app
awk '$0 == "```" { on = 0 } on && !/^\[/; $0 == "```toml" { on = 1 }' "$root/README.md" |
    sed "s|URL_OF_THIS_REPOSITORY|file://$root|" >>app/Cargo.toml
printf '%s\n' 'embedded-io = "0.7"' 'embassy-boot = "0.7"' 'embassy-embedded-hal = "0.6"' 'embassy-sync = "0.8"' >>app/Cargo.toml
mkdir app/src/bin
awk '$0 == "```" { file = "" } file { print >file } $0 == "```rust" { file = "app/src/bin/example" ++n ".rs" }' \
    "$root/README.md" "$root"/docs/{littlefs2,open-files,updates}.md
for example in app/src/bin/*.rs; do
    (cd app && cargo run --quiet --bin "$(basename "$example" .rs)")
done
echo "All three work."
