#!/usr/bin/env bash
# Builds target/profiled/sidegate: once with counters, which the training run fills, and again
# optimised by them. Without llvm-profdata it says so, and makes an ordinary release build.
set -euo pipefail
cd "$(dirname "$0")/../.."

target=${CARGO_TARGET_DIR:-target}
mkdir -p "$target/profiled"
out=$(cd "$target/profiled" && pwd)
host=$(rustc --print host-tuple)

# Builds in the folder $1, with $2 added to RUSTFLAGS. Naming the target keeps it from build scripts.
build() {
  local flags
  read -ra flags <<<"${RUSTFLAGS:-}"
  flags+=("$2")
  CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f' && echo "${flags[*]}") \
    cargo build --locked --release --bin sidegate --target "$host" --target-dir "$out/$1"
}

if ! profdata=$(tests/training/find-profdata.sh); then
  cargo build --locked --release --bin sidegate
  install "$target/release/sidegate" "$out/sidegate"
  echo "warning: built without a profile, so requests cost more; 'rustup component add llvm-tools' mends that" >&2
  exit
fi

build counting -Cprofile-generate
cargo build --locked --workspace --example training
counting=$out/counting/$host/release/sidegate
training=$target/debug/examples/training
profile=$out/sidegate.profdata

# A new profile rebuilds every dependency, so one that is still good is kept.
if [ "$counting" -nt "$profile" ] || [ "$training" -nt "$profile" ]; then
  rm -rf "$out/counts"
  "$training" "$counting" "$out/counts"
  "$profdata" merge --output "$profile.new" "$out/counts"
  mv "$profile.new" "$profile"
fi

build optimised "-Cprofile-use=$profile"
install "$out/optimised/$host/release/sidegate" "$out/sidegate"
