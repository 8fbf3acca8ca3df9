#!/busybox sh
# The first process of all: it loads the modules that were packed with it, and starts the disk's.
/busybox mkdir /disk /nodes
/busybox mount -t devtmpfs dev /nodes
for module in /*.ko; do [ ! -e "$module" ] || /busybox insmod "$module"; done
until [ -e /nodes/nvme0n1 ]; do /busybox sleep 0.1; done
/busybox mount -t ext4 -o noinit_itable /nodes/nvme0n1 /disk
/busybox mount --move /nodes /disk/dev
exec /busybox switch_root /disk /init
