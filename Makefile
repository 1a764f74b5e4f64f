.PHONY: demo test lint bench soak fuzz firmware size package

# Builds an image from examples/assets and gives it a hard life on a simulated chip.
demo:
	@scripts/setup.sh
	cargo build --release --locked -p dataflash-cli -p dataflash-demo
	@mkdir -p target
	cargo run -q --release -p dataflash-cli -- create examples/assets target/demo.img --chip at45db161e
	cargo run -q --release -p dataflash-demo -- target/demo.img examples/assets

test:
	@scripts/setup.sh test
	cargo test --workspace --locked

lint:
	@scripts/setup.sh test
	target/venv/bin/ruff check --quiet --no-cache tests
	target/venv/bin/ruff format --check --quiet --no-cache --line-length 110 tests
	cargo fmt --all --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --workspace --all-targets --all-features --locked -- -D warnings
	cargo clippy -p dataflash-storage -p dataflash-sim --no-default-features --locked -- -D warnings
	cargo clippy -p dataflash-storage --no-default-features --features files --locked -- -D warnings
	cargo clippy --manifest-path fuzz/Cargo.toml --target-dir target --locked -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --workspace --all-features --no-deps --locked

bench:
	@scripts/setup.sh
	cargo run --release --locked -p dataflash-bench

# Millions of faults, and a chip's whole life. The test profile is optimised, and keeps the assertions.
soak:
	@scripts/setup.sh
	cargo run --locked -p dataflash-tests --bin soak

FUZZ_SECONDS ?= 120
fuzz:
	@scripts/setup.sh
	@cargo fuzz --version >/dev/null 2>&1 || { echo "Installing cargo-fuzz"; cargo install cargo-fuzz; }
	for target in journal records files; do \
		cargo fuzz run --sanitizer none --debug-assertions $$target -- -max_len=96 -max_total_time=$(FUZZ_SECONDS) || exit 1; \
	done

firmware:
	scripts/firmware.sh $(FIRMWARE_FLAGS)

size:
	scripts/firmware-size.sh

# Packages the crates, and uses them from outside the checkout as a new user would.
package:
	scripts/package.sh
