#!/bin/sh
# Start Airflow's own services, trigger the DAG as a person would, and wait for that run to succeed.
# Call it as root in new network, host-name and process namespaces: loopback is then the only
# network, and every service ends with the script.
set -eu
ip link set lo up
hostname localhost
export AIRFLOW__CORE__PARALLELISM=1 AIRFLOW__SCHEDULER__USE_JOB_SCHEDULE=false
airflow dags reserialize
airflow dags unpause screening
airflow api-server --host 127.0.0.1 --workers 1 &
airflow scheduler --skip-serve-logs &
until ss -ltn | grep -q :8080; do sleep 1; done
airflow dags trigger screening --run-id by-hand
while :; do
    case $(airflow tasks state screening screen by-hand | tail -n 1) in
    success) exit 0 ;;
    failed | up_for_retry) exit 1 ;;
    esac
    sleep 3
done
