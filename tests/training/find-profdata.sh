#!/usr/bin/env bash
# Prints the path of an llvm-profdata that fits rustc's LLVM, rustup's or Debian's, or fails.
set -euo pipefail

major=$(rustc -vV | sed -n 's/^LLVM version: \([0-9]*\).*/\1/p')
from_rustup=$(rustc --print target-libdir)/../bin/llvm-profdata
if [ -x "$from_rustup" ]; then
  echo "$from_rustup"
else
  command -v "llvm-profdata-$major"
fi
