#!/usr/bin/env bash
# Builds target/profiled/sidegate: once with counters, which the training run fills, and again
# optimised by them. With PROFILE_GUIDED=0, or where that can't be done, it is an ordinary build.
set -euo pipefail
cd "$(dirname "$0")/../.."

target=${CARGO_TARGET_DIR:-target}
mkdir -p "$target/profiled"
out=$(cd "$target/profiled" && pwd)
host=$(rustc --print host-tuple)

# $1, if given, is why.
build_ordinary_and_exit() {
  cargo build --locked --release --bin sidegate
  install "$target/release/sidegate" "$out/sidegate"
  [ $# = 0 ] || echo "warning: built without a profile, so requests cost more: $1" >&2
  exit 0
}

# Builds in the folder $1 with the flag $2. Cargo reads only one source of flags, so it joins the one
# that is in use. Naming the target keeps it from build scripts.
build() {
  local cargo=(cargo build --locked --release --bin sidegate --target "$host" --target-dir "$out/$1")
  if [ -n "${CARGO_ENCODED_RUSTFLAGS:-}" ]; then
    CARGO_ENCODED_RUSTFLAGS=$CARGO_ENCODED_RUSTFLAGS$'\x1f'$2 "${cargo[@]}"
  elif [ -n "${RUSTFLAGS+set}" ]; then
    local flags
    read -ra flags <<<"$RUSTFLAGS"
    flags+=("$2")
    CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f' && echo "${flags[*]}") "${cargo[@]}"
  else
    "${cargo[@]}" --config "build.rustflags = ['''$2''']"
  fi
}

[ "${PROFILE_GUIDED:-1}" != 0 ] || build_ordinary_and_exit
profdata=$(tests/training/find-profdata.sh) ||
  build_ordinary_and_exit "llvm-profdata is missing; run 'rustup component add llvm-tools'"

build counting -Cprofile-generate
counting=$out/counting/$host/release/sidegate
grep -q LLVM_PROFILE_FILE "$counting" ||
  build_ordinary_and_exit "Cargo's config has flags for this target, which hide ours; put them in RUSTFLAGS"

cargo build --locked --workspace --example training
training=$target/debug/examples/training
profile=$out/sidegate.profdata

# A new profile rebuilds every dependency, so one that is still good is kept.
inputs=$(cat "$counting" "$training" | cksum)
if [ ! -f "$profile" ] || [ "$inputs" != "$(cat "$out/trained-on" 2>/dev/null)" ]; then
  rm -rf "$out/counts" "$out/trained-on"
  "$training" "$counting" "$out/counts"
  "$profdata" merge --output "$profile" "$out/counts"
  echo "$inputs" >"$out/trained-on"
fi

build optimised "-Cprofile-use=$profile"
install "$out/optimised/$host/release/sidegate" "$out/sidegate"
