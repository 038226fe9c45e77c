TARGET := $(or $(CARGO_TARGET_DIR),$(CURDIR)/target)
export SIDEGATE_TOOLS := $(TARGET)/tools
export PATH := $(SIDEGATE_TOOLS)/bin:$(SIDEGATE_TOOLS)/python/bin:$(CURDIR)/node_modules/.bin:$(PATH):/usr/sbin

VERSION = $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
DIST = sidegate-$(VERSION)-$(shell uname -s | tr A-Z a-z)-$(shell uname -m)
FUZZ_SECONDS ?= 30

.PHONY: demo test lint interop release bench soak fuzz dist

demo:
	cargo build --locked --workspace --bins --example demo
	exec $(TARGET)/debug/examples/demo $(TARGET)/debug/sidegate

# The tests mostly wait, so more of them run at once than there are cores.
test:
	cargo test --locked --workspace -- --test-threads 6

lint:
	tests/install-tools.sh lint
	cargo fmt --all --check
	rustfmt --edition 2024 --check fuzz/targets/*.rs
	cargo clippy --locked --workspace --lib --bins --tests --examples --test interop -- -D warnings
	RUSTDOCFLAGS='-D warnings' cargo doc --locked --workspace --no-deps --document-private-items
	eslint .
	tsc --noEmit --allowJs --checkJs --strict --target es2022 --module es2022 --moduleDetection force crates/sidegate-testkit/src/chart.js crates/sidegate/src/pages/fragment.js
	stylelint 'crates/**/*.css'
	ruff check . && ruff format --check .
	shellcheck .ci/run tests/*.sh tests/training/*.sh tests/interop/cluster/kubectl deploy/*/*.sh
	yamllint --strict -d '{extends: relaxed, rules: {line-length: {max: 160}}, ignore: templates}' deploy

interop:
	tests/install-tools.sh interop
	cargo test --locked --workspace --test interop -- --test-threads 2

release:
	tests/training/build.sh

bench soak:
	tests/install-tools.sh $@
	$(MAKE) release
	cargo build --locked --release --workspace --example $@
	ulimit -n 20000 && $(TARGET)/release/examples/$@ $(TARGET)/profiled/sidegate

# Needs a nightly toolchain and cargo-fuzz.
fuzz:
	cargo +nightly fuzz run --sanitizer none parsers -- -max_total_time=$(FUZZ_SECONDS) -max_len=2048 -dict=fuzz/words.dict

dist: release
	rm -rf dist/$(DIST) && mkdir -p dist/$(DIST)
	cp -R $(TARGET)/profiled/sidegate README.md config.example.toml docs deploy dist/$(DIST)
	tar -C dist -czf dist/$(DIST).tar.gz $(DIST)
	rm -rf dist/$(DIST)
	@echo dist/$(DIST).tar.gz
