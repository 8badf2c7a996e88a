"""Local, TLS and SLURM run for real. PBS and Kubernetes are validated."""

import os
import re
import shutil
import ssl
import subprocess
from contextlib import ExitStack
from importlib.metadata import distribution
from pathlib import Path

import click
import dask
import jsonschema
import kubernetes_validate
import numpy as np
import pytest
import yaml
from dask_jobqueue.pbs import PBSJob
from distributed import Client, Security
from distributed.cli import dask_scheduler, dask_worker

import fkf_dask as fkf
from fkf_dask.cli.clusters import ClusterConfig
from tests.support import BIN, ROOT, command, forked, summary

CONFIGS = ROOT / "cluster_configs"


def check_result(folder, store):
    np.testing.assert_array_equal(
        fkf.load_result(folder / "r.zarr").scores, fkf.screen(store[0]).scores
    )


@pytest.fixture
def certificates(tmp_path, monkeypatch):
    subprocess.run(
        [CONFIGS / "make_certificates.sh", tmp_path / "tls"], check=True, capture_output=True
    )
    monkeypatch.setenv("FKF_TLS_DIR", str(tmp_path / "tls"))
    return tmp_path / "tls"


@pytest.mark.long
@pytest.mark.usefixtures("certificates")
@pytest.mark.parametrize(("name", "protocol"), [("local", "tcp"), ("tls", "tls")])
def test_local_clusters(name, protocol, store, tmp_path):
    config = CONFIGS / f"{name}.yaml"
    done = command("screen", store[0], "--cluster", config, "--save", tmp_path / "r.zarr", "--json")
    assert f"{protocol}://127.0.0.1" in done.stderr and summary(done)["workers"] == 2
    check_result(tmp_path, store)


def test_the_tls_cluster_refuses_a_client_without_a_certificate(certificates, store):
    class Anonymous(Security):
        def get_connection_args(self, role):
            context = ssl.create_default_context(cafile=certificates / "ca.pem")
            context.check_hostname = False
            return {"ssl_context": context}

    with ExitStack() as stack:
        address = ClusterConfig.load(str(CONFIGS / "tls.yaml")).start(stack).scheduler_address
        with Client(address, set_as_default=False) as trusted:
            assert trusted.submit(abs, -1).result() == 1
        with pytest.raises(OSError):
            Client(address, security=Anonymous(), timeout=2, set_as_default=False)
        done = forked("screen", store[0], "--scheduler", address, "--timeout", 2, status=2)
    assert "TLS" in done.stderr


def test_the_pbs_job_script(monkeypatch, tmp_path):
    monkeypatch.setenv("FKF_QUEUE", "workq")
    monkeypatch.setenv("FKF_INTERFACE", "lo")
    monkeypatch.chdir(tmp_path)
    options = ClusterConfig.load(str(CONFIGS / "pbs.yaml")).arguments()
    assert options.pop("scheduler_options") == {"dashboard_address": "127.0.0.1:0"}
    script = PBSJob(scheduler="tcp://127.0.0.1:1", name="w", **options).job_script()
    for line in ("-q workq", "-l select=1:ncpus=4:mem=8GB", "-l walltime=01:00:00"):
        assert f"#PBS {line}\n" in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    flags = dask_worker.main.make_context("worker", script.splitlines()[-1].split()[3:]).params
    assert (flags["nthreads"], flags["lifetime"]) == (4, "55m")


def secured(name, folder):
    """A queue's configuration, changed as its comment says."""
    config, tls = (yaml.safe_load((CONFIGS / f"{n}.yaml").read_text()) for n in (name, "tls"))
    config["options"]["protocol"], config["dask"] = "tls://", tls["dask"]
    (folder / "secured.yaml").write_text(yaml.safe_dump(config))
    return folder / "secured.yaml"


def test_a_queues_jobs_get_the_certificates(certificates, monkeypatch, tmp_path):
    monkeypatch.setenv("FKF_QUEUE", "workq")
    monkeypatch.setenv("FKF_INTERFACE", "lo")
    monkeypatch.chdir(tmp_path)
    config = ClusterConfig.load(str(secured("pbs", tmp_path)))
    with dask.config.set(config.dask):
        options = config.arguments()
    del options["scheduler_options"]
    script = PBSJob(scheduler="tls://127.0.0.1:1", name="w", **options).job_script()
    flags = dask_worker.main.make_context("worker", script.splitlines()[-1].split()[3:]).params
    files = [flags[f"tls_{name}"] for name in ("ca_file", "cert", "key")]
    assert files == [str(certificates / name) for name in ("ca.pem", "cert.pem", "key.pem")]


def test_a_queue_without_a_named_network_stays_on_loopback():
    assert ClusterConfig("slurm", scale=1).arguments()["scheduler_options"]["host"] == "127.0.0.1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("type: slrum", "Did you mean 'slurm'"),
        ("options: {treads_per_worker: 2}", "Did you mean 'threads_per_worker'"),
        ("type: slurm\nscale: 1\noptions: {wall_time: 1}", "Did you mean 'walltime'"),
        ("type: pbs", "no workers"),
        ("type: pbs\nadapt: {maximum: 2}\noptions: {processes: 2}", "one process a job"),
        ("dask: {distributed.comm.tls.ca-file: nowhere.pem}", "names no file"),
    ],
)
def test_bad_configurations(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(fkf.InputError, match=message):
        ClusterConfig.load(str(tmp_path / "c.yaml"))


def closed(schema):
    """Kubernetes drops unknown fields silently, so a misspelt one has to fail here."""
    if not isinstance(schema, dict):
        return schema
    schema = {key: closed(value) for key, value in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        schema.setdefault("additionalProperties", False)
    return schema


@pytest.mark.long
def test_the_dask_job_fits_the_operators_schema():
    job, policy = yaml.safe_load_all((CONFIGS / "kubernetes" / "daskjob.yaml").read_text())
    crd = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"
    (version,) = yaml.safe_load(distribution("dask-kubernetes").locate_file(crd).read_text())[
        "spec"
    ]["versions"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    jsonschema.Draft4Validator(schema).validate(job["spec"])
    kubernetes_validate.validate(policy, "1.32", strict=True)
    for role, main in (("worker", dask_worker.main), ("scheduler", dask_scheduler.main)):
        (container,) = job["spec"]["cluster"]["spec"][role]["spec"]["containers"]
        assert container["command"] == ["dask", role]
        assert isinstance(main.make_context(role, container["args"]), click.Context)
    job["spec"]["job"]["spec"]["restartPolcy"] = "Never"
    assert not jsonschema.Draft4Validator(schema).is_valid(job["spec"])


@pytest.mark.slow
@pytest.mark.skipif(
    not shutil.which("slurmctld") or os.geteuid(),
    reason="needs root, slurm-wlm, munge and iproute2",
)
@pytest.mark.usefixtures("certificates")
@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_slurm(protocol, store, tmp_path):
    config = secured("slurm", tmp_path) if protocol == "tls" else CONFIGS / "slurm.yaml"
    isolated = ["unshare", "--net", "--uts", "--pid", "--kill-child", "--mount-proc"]
    slurm = ["sh", Path(__file__).with_name("one_node_slurm.sh")]
    screen = [BIN / "fkf-dask", "screen", store[0], "--cluster", config]
    environment = os.environ | {"FKF_QUEUE": "normal", "FKF_INTERFACE": "lo"}
    arguments = [*isolated, *slurm, *screen, "--save", "r.zarr", "--timeout", "120"]
    subprocess.run(arguments, cwd=tmp_path, env=environment, check=True, timeout=400)
    check_result(tmp_path, store)
    log = "".join(path.read_text() for path in tmp_path.glob("dask-logs/*.err"))
    assert re.search(f"Registered to: +{protocol}://", log)
