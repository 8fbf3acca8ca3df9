#!/bin/sh
# The guest's first process. It runs /job, and prints its status last.
export PATH=/usr/bin:/usr/sbin
for jdk in /usr/lib/jvm/java-*; do [ ! -e "$jdk" ] || PATH=$PATH:$jdk/bin; done
/usr/bin/busybox --install -s /usr/bin 2>/dev/null
trap 'printf "\njob status: %s\n" $?; poweroff -f -n' EXIT
set -e
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t tmpfs -o mode=755 run /run
mount -t cgroup2 cgroup /sys/fs/cgroup
chmod 755 /
chmod 1777 /tmp /var/tmp
echo "$MGLRU" >/sys/kernel/mm/lru_gen/enabled

# As under systemd, the job's cgroup holds processes and so can have no limited children.
session=/sys/fs/cgroup/user.slice/session.scope
mkdir -p $session
echo +memory +pids >/sys/fs/cgroup/cgroup.subtree_control
echo +memory +pids >$session/../cgroup.subtree_control
echo $$ >$session/cgroup.procs

echo "Linux $(uname -r), MGLRU $(cat /sys/kernel/mm/lru_gen/enabled)"
cd /var/tmp
# Through a pipe, so that ampd does not take the console for a user's terminal.
{ sh /job </dev/null 2>&1 && echo 0 >/run/status || echo $? >/run/status; } | cat
exit "$(cat /run/status)"
