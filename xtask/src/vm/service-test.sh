# Under systemd: the packaged unit starts with another user's service, cuts the disk reads of its
# loop from inside the unit's sandbox, leaves a report when that service stops, and remembers.
set -eu
passes=8 mebibytes=96
report=/var/lib/ampd/reader@main.json
await() {
    until "$@"; do sleep 0.2; done
}

mkdir -p /srv /etc/ampd /etc/systemd/system/ampd@.service.d
cd /srv
dd if=/dev/zero of=data bs=1M count=$mebibytes oflag=direct status=none
cat >reader <<SCRIPT
until [ -e go ]; do sleep 0.2; done
for pass in \$(seq $passes); do dd if=data of=/dev/null bs=1M status=none; done
grep ^read_bytes /proc/\$\$/io >io.new
mv io.new io
exec sleep 1h
SCRIPT
chown -R 65534 .
# The emulated disk never makes the reader wait, so it must yield to ampd whatever the host's speed.
cat >/etc/systemd/system/reader@.service <<'UNIT'
[Service]
CPUAffinity=0
Slice=system.slice
CPUWeight=idle
User=65534
MemoryMax=64M
PrivateTmp=yes
WorkingDirectory=/srv
ExecStart=/bin/sh reader
UNIT
echo 'AMPD_OPTIONS=--save-reads --report /var/lib/ampd/extra.txt --metrics 127.0.0.1:9900' \
    >/etc/ampd/reader@main.env
printf '[Service]\nStandardOutput=append:/srv/log\nRestart=no\nCPUAffinity=0\n' \
    >/etc/systemd/system/ampd@.service.d/log.conf
trap 'cat /srv/log' EXIT

is_tracing() {
    ! systemctl --quiet is-failed ampd@reader@main || exit 1
    grep -qs '^ampd: tracing' log
}
systemctl enable ampd@reader@main
systemctl start reader@main
await is_tracing
touch go
await test -e io
systemctl reload ampd@reader@main
await test -e $report
rm $report
systemctl stop reader@main
await test -e $report

percent=$(($(cut -d' ' -f2 io) * 100 / (passes * mebibytes << 20)))
echo "The service read $percent% of its $passes passes from disk."
test $percent -le 70
grep -q '"pattern": *"loop"' $report
grep -q '"stack_complete": *true' $report
test -s /var/lib/ampd/extra.txt

# A service's second start is warm, by a helper that must get through the same sandbox.
mkfifo -m 666 gate
head -c 16384 data | tr '\0' x >words
printf 'read go <gate\nread -r line <words\n: >done\nread go <gate\n' >reader
start_cold() {
    rm -f log done $report
    sync words
    dd if=words iflag=nocache count=0 status=none
    systemctl start reader@main
    await is_tracing
}
has_fetched() {
    systemctl reload ampd@reader@main
    grep -qs '"pages_fetched": *[1-9]' $report
}
rm /var/lib/ampd/reader@main.remembered
start_cold
echo >gate
await test -e done
systemctl stop reader@main
await test -e $report
start_cold
await has_fetched
echo "Its remembered pages were fetched."
