#!/bin/sh
# A first process that hands over to systemd, with just enough units to run /job.
export PATH=/usr/bin
/usr/bin/busybox --install -s /usr/bin 2>/dev/null
mount -t sysfs sys /sys
echo "$MGLRU" >/sys/kernel/mm/lru_gen/enabled
chmod 755 /
rm -f /etc/os-release
echo 'ID=linux' >/etc/os-release
echo 'nobody:x:65534:65534::/:/bin/sh' >/etc/passwd
cd /etc/systemd/system || exit
for target in sysinit basic shutdown; do
    printf '[Unit]\nDescription=%s\n' $target >$target.target
done
mkdir service.d
printf '[Service]\nStandardOutput=append:/dev/console\n' >service.d/console.conf
cat >job.service <<'UNIT'
[Service]
ExecStart=/bin/sh -c 'sh /job; echo "job status: $$?"; poweroff -f -n'
UNIT
rm -r /usr/lib/systemd/system /usr/lib/systemd/system-generators
exec /usr/lib/systemd/systemd --unit=job.service --log-target=console --log-level=warning
