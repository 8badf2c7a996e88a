#!/bin/sh
# Five hosts on one bridge, each with its own network and its own empty folder at $PRIVATE.
# Run it in new user, network, mount and process namespaces, so that nothing outside can be reached
# and all ends with it. The arguments are the driver's command. When that prints "midway", the
# first worker's link is cut.
set -eu
ip link add bridge type bridge
ip link set bridge up

on() {
    pid=$(eval "echo \$host$1")
    shift
    nsenter --target "$pid" --net --mount sh -c 'cd "$PRIVATE" && exec "$@"' - "$@"
}

for host in 1 2 3 4 5; do
    unshare --net --mount sleep infinity &
    eval "host$host=$!"
    until [ "$(cat "/proc/$!/comm")" = sleep ]; do sleep 0.05; done
    ip link add "link$host" type veth peer name eth0 netns $!
    ip link set "link$host" master bridge up
    on $host mount -t tmpfs tmpfs "$PRIVATE"
    on $host ip address add "10.0.0.$host/24" dev eth0
    on $host ip link set eth0 up
    on $host ip link set lo up
done

export TMPDIR="$PRIVATE" HOME="$PRIVATE" AWS_ENDPOINT_URL=http://10.0.0.1:9000
export DASK_SCHEDULER_ADDRESS=tcp://10.0.0.2:8786
on 1 moto_server -H 10.0.0.1 -p 9000 > /dev/null 2>&1 &
on 2 dask scheduler --host 10.0.0.2 --no-dashboard --dashboard-address 127.0.0.1:0 &
for host in 3 4; do
    on $host dask worker --host "10.0.0.$host" --nthreads 1 --memory-limit 2GiB --no-nanny \
        --no-dashboard --dashboard-address 127.0.0.1:0 &
done
on 5 "$@" | while read -r line; do
    echo "$line"
    if [ "$line" = midway ]; then ip link set link3 down; fi
done
