#!/usr/bin/env bash
# Assembles a rustc that can target wasm32-wasip2 from Debian 12's packages, for machines where
# `rustup target add` is out of reach. It needs no root and changes nothing outside the folder that
# is its argument. When that holds `ready`, its `bin/rustc` is the compiler.
#
# Debian 12 ships a recent compiler (rustc-web) and its library source but no wasm standard library,
# so that is compiled here. Its C library comes from Debian 13, the first with a wasip2 build.
set -euo pipefail

mkdir -p "$1"
dir=$(cd "$1" && pwd)
rustc=$dir/bin/rustc
target=wasm32-wasip2

fail() {
  echo "$1" >&2
  exit 1
}

# Downloads and unpacks packages from the given suites, through an apt state of our own.
unpack() {
  local suites=$1 apt=$dir/tmp/apt-${1%% *} deb
  shift
  mkdir -p "$apt"/{lists/partial,cache,parts,debs} && : >"$apt/status" && : >"$apt/sources.list"
  for suite in $suites; do
    local archive=debian
    [[ $suite == *-security ]] && archive=debian-security
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror/$archive $suite main" >>"$apt/sources.list"
  done
  local options=(-qq -o "Dir::Etc::sourcelist=$apt/sources.list" -o "Dir::Etc::sourceparts=$apt/parts"
    -o "Dir::State::lists=$apt/lists" -o "Dir::State::status=$apt/status" -o "Dir::Cache=$apt/cache"
    -o "APT::Sandbox::User=$(id -un)")
  apt-get "${options[@]}" update
  # The compiler's shared libraries carry versions in their names, so ask apt which they are.
  local libraries
  libraries=$(apt-cache "${options[@]:1}" depends --recurse --important "$@" | grep -E '^(libstd-rust-web|libllvm|libz3)' || true)
  # shellcheck disable=SC2086 # A list of package names.
  (cd "$apt/debs" && apt-get "${options[@]}" download "$@" $libraries)
  for deb in "$apt"/debs/*.deb; do
    case ${deb##*/} in
      rust-web-src_*) dpkg-deb --fsys-tarfile "$deb" | tar -x -C "$dir/tmp" --wildcards './usr/src/*/library/*' ;;
      *) dpkg-deb -x "$deb" "$dir" ;;
    esac
  done
}

assemble() {
  local tool
  for tool in apt-get dpkg-deb gcc cargo rustc; do
    command -v "$tool" >/dev/null || fail "$tool is not on the PATH"
  done
  # Debian's compiler comes without the wasm linkers; every rustup toolchain has them.
  local host linkers
  host=$(command rustc -vV | sed -n 's/^host: //p')
  linkers=$(command rustc --print sysroot)/lib/rustlib/$host/bin
  [[ -x $linkers/wasm-component-ld ]] || fail "the installed Rust has no wasm-component-ld in $linkers"

  rm -rf "${dir:?}"/{bin,linkers,tmp,usr} && mkdir -p "$dir"/{bin,tmp}
  mirror=$(cat /etc/apt/sources.list /etc/apt/sources.list.d/*.sources 2>/dev/null |
    sed -nE '/^[[:space:]]*#/d; s#.*(https?://[^ ]+)/debian/?( .*)?$#\1#p' | sed -n 1p) || true
  [[ $mirror ]] || fail "apt's sources name no Debian mirror"
  echo "Downloading Debian's Rust compiler and the C library for WASI"
  unpack "bookworm bookworm-security" rustc-web rust-web-src
  unpack trixie wasi-libc

  # The linkers are copied, so that the compiler outlives the rustup toolchain that they came from.
  # rust-lld needs that toolchain's LLVM library, which it looks for beside its own folder.
  mkdir -p "$dir/linkers/lib/rustlib/$host"
  cp -R "$linkers" "$dir/linkers/lib/rustlib/$host/"
  cp -P "$linkers"/../../../libLLVM* "$dir/linkers/lib/" 2>/dev/null || true
  linkers=$dir/linkers/lib/rustlib/$host/bin
  cat >"$rustc" <<WRAPPER
#!/bin/sh
export LD_LIBRARY_PATH="$dir/usr/lib/$(gcc -dumpmachine):$dir/usr/lib\${LD_LIBRARY_PATH:+:\$LD_LIBRARY_PATH}"
export PATH="$linkers:\$PATH"
exec "$dir/usr/bin/rustc" "\$@"
WRAPPER
  chmod +x "$rustc"

  local lib=$dir/usr/lib/rustlib/$target/lib libc=$dir/usr/lib/$target
  mkdir -p "$lib/self-contained"
  cp "$libc"/{libc.a,crt1-command.o,crt1-reactor.o} "$lib/self-contained"
  echo "Compiling the standard library for $target"
  (
    # Flags that are meant for the user's own builds would override those below.
    unset CARGO_ENCODED_RUSTFLAGS RUSTC_WRAPPER RUSTC_WORKSPACE_WRAPPER CARGO_BUILD_BUILD_DIR
    cd "$dir"/tmp/usr/src/*/library
    RUSTC=$rustc RUSTC_BOOTSTRAP=1 __CARGO_DEFAULT_LIB_METADATA=std CARGO_TARGET_DIR=$dir/tmp/build \
      RUSTFLAGS="-Zforce-unstable-if-unmarked -Cembed-bitcode=yes -Awarnings -Lnative=$libc" \
      cargo build --quiet --release --target $target --package sysroot --features panic-unwind
  )
  cp "$dir/tmp/build/$target"/release/deps/*.rlib "$lib"
  echo 'fn main() {}' | "$rustc" --target $target -o "$dir/tmp/probe.wasm" - || fail "the assembled compiler does not work"
  rm -rf "$dir/tmp" && touch "$dir/ready"
}

# Another wasmboot may be at it already.
exec 9>"$dir/lock" && flock 9
[[ -e $dir/ready ]] || assemble
