#!/bin/sh
# Runs the QEMU that is unpacked beside this script's directory.
root=$(dirname "$0")/../qemu
libraries=$root/usr/lib/$(uname -m)-linux-gnu
export LD_LIBRARY_PATH="$libraries:$root/lib/$(uname -m)-linux-gnu"
export QEMU_MODULE_DIR="$libraries/qemu"
exec "$root/usr/bin/qemu-system-x86_64" -L "$root/usr/share/qemu" -L "$root/usr/share/seabios" \
    -L "$root/usr/lib/ipxe/qemu" "$@"
