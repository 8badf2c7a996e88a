"""A plain install, from a wheel and from git, outside the checkout."""

import re
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT, TECATOR

SCREEN = [
    "screen",
    TECATOR / "tecator.csv",
    "--response",
    "fat",
    "--exclude",
    "water",
    "--exclude",
    "protein",
]
EXTRAS = (
    "numba scipy pyarrow openpyxl h5py cftime deltalake anndata bed_reader sklearn matplotlib s3fs"
)


def ranks_tecator(*program, **options):
    done = subprocess.run([*program, *SCREEN], capture_output=True, text=True, **options)
    assert re.findall(r"a\d{3}", done.stdout)[:3] == ["a099", "a100", "a096"], done.stderr


@pytest.mark.long
def test_without_the_extras():
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({EXTRAS.split()}));"
        "from fkf_dask.cli.main import main; main()"
    )
    ranks_tecator(sys.executable, "-c", script)
    smooth = ["--method", "smooth", "--pvalues", "--adjust-for", "a050"]
    subprocess.run(
        [sys.executable, "-c", script, *SCREEN, *smooth], capture_output=True, check=True
    )
    arguments = [sys.executable, "-c", script, *SCREEN, "--kernel", "numba"]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.returncode == 2 and "pip install 'fkf-dask[fast]'" in done.stderr.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_a_fresh_install(route, tmp_path):
    source = f"git+{ROOT.as_uri()}"
    if route == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
        (source,) = tmp_path.glob("*.whl")
        assert "fkf_dask/py.typed" in zipfile.ZipFile(source).namelist()
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    subprocess.run([tmp_path / "venv/bin/pip", "install", "--quiet", source], check=True)
    ranks_tecator(tmp_path / "venv/bin/fkf-dask", cwd=tmp_path)
