# Installs the Debian packages named as arguments, leaving none of their daemons running or
# enabled. Runs as root.
set -eu
export DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 L2B_SETUP=1
PATH=$PATH:/usr/sbin:/sbin
policy=/usr/sbin/policy-rc.d
saved=$policy.before-l2b

installed() {
    dpkg-query -W -f '${db:Status-Status} ${binary:Package}\n' |
        awk '$1 != "not-installed" && $1 != "config-files" { print $2 }'
}

restore_policy() {
    if grep -qs L2B_SETUP $policy; then rm $policy; fi
    if [ -e $saved ] || [ -L $saved ]; then mv $saved $policy; fi
}

disable_new_services() {
    # udev is no service of ours: a machine that has it needs it in order to boot.
    for package in $(installed | grep -vxF -e "$before" -e udev); do
        for file in $(dpkg-query -L "$package"); do
            case $file in
            /etc/init.d/?*)
                update-rc.d "${file##*/}" disable || true
                ;;
            */systemd/system/*.service | */systemd/system/*.socket | */systemd/system/*.timer)
                rm -f /etc/systemd/system/*.wants/"${file##*/}"
                ;;
            esac
        done
    done
    if [ -d /run/systemd/system ]; then systemctl daemon-reload; fi
}

# A run that was killed may have left its policy behind.
restore_policy
before=$(installed)
trap 'restore_policy; disable_new_services' EXIT
trap 'exit 1' HUP INT TERM
if [ -e $policy ] || [ -L $policy ]; then mv $policy $saved; fi
# The policy binds this script's children alone, so it does no harm if it is left behind.
cat >$policy <<POLICY
#!/bin/sh
[ -z "\${L2B_SETUP-}" ] || exit 101
[ ! -x $saved ] || exec $saved "\$@"
POLICY
chmod 755 $policy

apt-get -o DPkg::Lock::Timeout=300 install --quiet --yes --no-install-recommends --no-remove "$@"
