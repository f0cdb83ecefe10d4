#!/bin/sh
# Runs the QEMU that is unpacked in this script's directory. Firmware that the machine has
# installed was not unpacked, so the usual places come last.
root=$(dirname "$0")
libraries=$root/usr/lib/$(uname -m)-linux-gnu
export LD_LIBRARY_PATH="$libraries:$root/lib/$(uname -m)-linux-gnu"
export QEMU_MODULE_DIR="$libraries/qemu"
exec "$root/usr/bin/qemu-system-x86_64" -L "$root/usr/share/qemu" -L "$root/usr/share/seabios" \
    -L "$root/usr/lib/ipxe/qemu" -L /usr/share/qemu -L /usr/share/seabios "$@"
