#!/bin/bash
# Installs a package in an emulated Debian 12 with no network, and runs both of its services under
# systemd: tests/services.sh PACKAGE.deb
# Needs root, debootstrap and qemu-system-x86.
set -euo pipefail

until_true() {
    for _ in {1..120}; do
        if "$@"; then return; fi
        sleep 1
    done
    return 1
}

terminal_has() { alpine-edge terminal list | grep -q "$1"; }

# The machine's second serial port gets a reading each second.
read_the_serial_port() {
    printf 'fields = ["serial:0:100"]\ninput = "/dev/ttyS1"\ncolumns = ["serial"]\n' > /etc/alpine/host.toml
    alpine-edge task launch --field serial:0:100
    systemctl start alpine-host
    until_true has_reports_of_task 2
    systemctl stop alpine-host
}
has_reports_of_task() { [ "$(alpine-edge task estimate "$1")" != "[]" ]; }

as_an_operator() {
    trap 'journalctl --no-pager --unit "alpine-*"; systemctl poweroff --force' EXIT
    set -x
    export ALPINE_DATA=/var/lib/alpine-edge
    dpkg --install /package.deb
    echo 'ALPINE_EDGE_FLAGS=--mosquitto 127.0.0.1' > /etc/alpine/edge.env
    systemctl start alpine-edge
    until_true curl -fs http://127.0.0.1:8080/healthz
    install -D -m 600 <(alpine-edge enrol kitchen) /etc/credstore/alpine.join-token
    echo 21000 > /etc/alpine/temp1_input
    # A day's budget would keep the test waiting.
    sed -i 's|^budget = .*|budget = "4/2s"|' /etc/alpine/host.toml
    printf '[sensors]\ntemperature = "temp1_input"\n' >> /etc/alpine/host.toml
    systemctl start alpine-host
    alpine-edge task launch --field temperature:-20:60 --period 2s
    until_true terminal_has '"reports":[1-9]'
    alpine-edge release push builtin:a40-b5 --wait
    alpine-edge backup

    systemctl restart alpine-edge alpine-host
    until_true curl -fs http://127.0.0.1:8080/healthz
    until_true terminal_has '"reports":[2-9][0-9]'
    terminal_has '"release":1'
    systemctl stop alpine-host
    read_the_serial_port
    systemctl stop alpine-edge
    alpine-host status --state /var/lib/alpine-host
    for unit in alpine-{host,edge}; do
        [ "$(systemctl show --value --property Result,NRestarts "$unit" | sort | xargs)" = "0 success" ]
    done
    set +x
    echo "Both services ran, and stopped cleanly."
}

if [ "${1:?give the package}" = --inside ]; then
    as_an_operator
    exit
fi

work=${CARGO_TARGET_DIR:-$(dirname "$0")/../target}/services
root=$work/root
[ -d "$root/boot" ] || debootstrap --variant=minbase --include=systemd-sysv,dbus,udev,curl,mosquitto,linux-image-cloud-amd64 bookworm "$root"
cp "$1" "$root/package.deb"
cp "$0" "$root/services.sh"
printf '%s\n' '[Service]' 'ExecStart=/services.sh --inside' 'StandardOutput=tty' > "$root/etc/systemd/system/check.service"
mkfs.ext4 -qF -d "$root" "$work/disk" 2G
rm -f "$work"/serial.{in,out}
mkfifo "$work"/serial.{in,out}
(while sleep 1; do echo 42; done) > "$work/serial.in" &
trap 'kill $! 2> /dev/null || true' EXIT
timeout 900 qemu-system-x86_64 -cpu max -m 2G -nographic -serial mon:stdio -serial "pipe:$work/serial" \
    -nic none -no-reboot -drive "file=$work/disk,format=raw,if=virtio" \
    -kernel "$root"/boot/vmlinuz-* -initrd "$root"/boot/initrd.img-* \
    -append 'root=/dev/vda rw quiet console=ttyS0 systemd.wants=check.service systemd.mask=serial-getty@ttyS0.service' \
    < /dev/null | tee "$work/console"
grep -q '^Both services ran' "$work/console"
