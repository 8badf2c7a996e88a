#!/bin/sh
# Run a command beside a one-node SLURM whose files are in the current folder.
# Call it as root in new network, host-name and process namespaces: loopback is then the only
# network, and every daemon ends with the command.
set -eu
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # SLURM resolves no address on a host with only 127.0.0.1.
hostname localhost
run=$(mktemp -d /tmp/slurm.XXXXXX)
trap 'rm -rf "$run"' EXIT
mungekey --keyfile "$run/munge.key"
munged --force --key-file "$run/munge.key" --socket "$run/munge.socket" \
    --pid-file "$run/munge.pid" --log-file "$run/munge.log" --seed-file "$run/munge.seed"
export SLURM_CONF="$run/slurm.conf"
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$run/munge.socket
StateSaveLocation=$run/state
SlurmdSpoolDir=$run/spool
SlurmctldPidFile=$run/slurmctld.pid
SlurmdPidFile=$run/slurmd.pid
SlurmctldLogFile=$PWD/slurmctld.log
SlurmdLogFile=$PWD/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=normal Nodes=localhost Default=YES State=UP
END
slurmctld
slurmd
timeout 60 sh -c 'until sinfo -h -o %t | grep -qx idle; do sleep 1; done'
"$@"
timeout 60 sh -c 'while [ -n "$(squeue -h)" ]; do sleep 1; done'
