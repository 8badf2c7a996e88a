"""Our own parsers, each as a function of bytes that may raise nothing but our own errors.

To fuzz one for five minutes, with atheris installed:

    python -m tests.fuzzing.targets text -max_total_time=300
"""

import io
import shutil
import sys
import tempfile
import warnings
from contextlib import nullcontext, suppress
from pathlib import Path
from types import SimpleNamespace

if __name__ == "__main__":
    import atheris

with (
    atheris.instrument_imports(include=["fkf_dask"], exclude=["fkf_dask.kernels"])
    if __name__ == "__main__"
    else nullcontext()
):
    import google_crc32c
    import h5py
    import numpy as np

    import fkf_dask as fkf
    from fkf_dask.base.options import Settings
    from fkf_dask.cli.clusters import ClusterConfig
    from fkf_dask.cli.job_file import load_job
    from fkf_dask.execution.checkpoint import Checkpoint
    from fkf_dask.execution.collectors import EveryScore, TopScores
    from fkf_dask.execution.runtime import reading_for
    from fkf_dask.inputs.loading import open_features, open_paired
    from fkf_dask.storage.locations import Location
    from tests import warned

#: What arbitrary input may draw, and still be accepted.
_WARNINGS = [
    warned.MISSING_VALUES,
    warned.MISSING_RESPONSE,
    warned.SMALL_SLICE,
    warned.RESPONSE_AS_FEATURE,
    warned.BY_POSITION,
    warned.NOT_UTF8,
    warned.WRONG_GCT_SIZE,
    "was taken as the header",
    "holds numbers as text",
    "If it sums up, remove it",
    r"damaged blocks? in .* will be done again",
]
_READINGS = [
    {},
    {"features_in_rows": True},
    {"header": "no"},
    {"decimal": ","},
    {"categorical": "a", "na_values": "1"},
    {"id_column": "a", "delimiter": " "},
    {"encoding": "utf-16"},
    {"response_file": True},
]


def _read(path, **options):
    """Open it, and read every value."""
    if options.get("response_file"):
        with reading_for(Settings.of(response_file=path)) as reading:
            return open_paired(np.eye(3), None, reading)
    with reading_for(Settings.of(memory="64MiB", **options)) as reading:
        dataset = open_features(path, reading)
        return dataset.features(np.arange(min(50, dataset.matrix.shape[1])))


def text(data, folder):
    """The first byte chooses the options."""
    (folder / "t.csv").write_bytes(data[1:])
    _read(folder / "t.csv", **_READINGS[sum(data[:1]) % len(_READINGS)])


def npy(data, folder):
    """The bytes are the header; zeros follow it."""
    size = len(data[1:]).to_bytes(2, "little")
    (folder / "t.npy").write_bytes(b"\x93NUMPY\x01\x00" + size + data[1:] + bytes(400))
    _read(folder / "t.npy", **_READINGS[[0, 1, -1][sum(data[:1]) % 3]])


def job(data, folder):
    (folder / "job.yaml").write_bytes(data)
    with suppress(fkf.InputError):
        ClusterConfig.load(str(folder / "job.yaml")).arguments()
    load_job(str(folder / "job.yaml"))


def checkpoint(data, folder):
    """Each line is a file's name, a space and its content. An odd length gets a right checksum."""
    scorer = SimpleNamespace(
        dtype=np.dtype([("score", "u1"), ("missing", "u1")]), n_parts=0, extra_fields=()
    )
    top = len(data) % 2
    collector = TopScores(scorer, 20, None, 2, []) if top else EveryScore(scorer, 20)
    kept = Checkpoint(Location.of(folder), "f", collector)
    shutil.rmtree(place := Path(kept.folder.path), ignore_errors=True)
    place.mkdir()
    for name, _, body in (line.partition(b" ") for line in data.split(b"\n")):
        name = name.decode("ascii", "ignore")[:200].translate({0: "", 47: ""}) + ".block"
        if len(body) % 2:
            body = body[1:]
            body += google_crc32c.value(f"{place.name}/{name}".encode() + body).to_bytes(
                4, "little"
            )
        (place / name).write_bytes(body)
    reached = 0
    for start, stop, found in kept.load():
        assert reached <= start < stop <= 20
        assert (
            all(start <= at < stop for at in found.candidates.columns)
            if top
            else len(found) == stop - start
        )
        reached = stop


def sparse(data, folder):
    """Three bytes choose the container, the layout and the type; the rest are shape and indices."""
    container, layout, kind = data[:3].ljust(3)
    parts = [np.frombuffer(part, "i1") for part in (data[3:].split(b"~") + [b""] * 3)[:4]]
    dtype = ["i4", "i8", "u1", "u8", "i2", "f4", ">i4", "?"][kind % 8]
    shape, values = parts[0].astype(int), parts[1].astype("f4")
    indices, starts = (part.astype(dtype) for part in parts[2:])
    layout = ["csr", "csc", "coo", "dia", "bsr"][layout % 5]
    if container % 2:
        values = values.reshape(-1, 1, 1) if layout == "bsr" else values
        more = {"row": indices, "col": starts, "offsets": indices}
        arrays = {"data": values, "indices": indices, "indptr": starts, "shape": shape, **more}
        np.savez(path := folder / "t.npz", format=layout.encode(), **arrays)
    else:
        with h5py.File(path := folder / "t.h5", "w") as file:
            group = file.create_group("matrix")
            group["data"], group["indices"], group["indptr"] = values, indices, starts
            group["shape"] = shape
            for name, size in zip(
                ["genes", "gene_names", "barcodes"], np.r_[shape, 0, 0][[0, 0, 1]], strict=True
            ):
                group[name] = np.arange(size).astype("S")
    with reading_for(Settings.of()) as reading:
        n = open_features(path, reading).matrix.shape[0]
    fkf.screen(path, np.arange(n) % 2, match="position")


def _header(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()[10:].partition(b"\n")[0].strip()


_TABLES = [
    b'id,a,b\nr1,1.5,x\nr2,NA,y\nr3,3e2,"z"""\n',
    b"# title\r\n;a;b\r\n1;1,5;2026-01-31\r\n2;1.509,7;3 Jan 2024\r\n3;-;2024/01/03\r\n",
    b"a b\n1 9007199254740993\n2 TRUE\n3 4%\n",
    b"#1.2\n2\t2\nName\tDescription\ts\tt\ng\tna\t1\t2\nh\tna\t3\t4\n",
    b'!Series_title\t"t"\n!Sample_characteristics_ch1\t"age: 1"\t"age: 2"\n'
    b'!series_matrix_table_begin\n"ID_REF"\t"s"\t"t"\n"g"\t1\t2\n!series_matrix_table_end\n',
    b"FID IID PAT MAT SEX PHENOTYPE r_A\n0 a 0 0 1 -9 2\n0 b 0 0 2 1 NA\n0 c 0 0 2 2 1\n",
    b"3 2 1\n# A B\n0 0 1\n",
]
#: For each parser, sound inputs to start from.
SEEDS = {
    text: [bytes([at]) + table for table in _TABLES for at in (0, 1, 7)],
    npy: [
        bytes([at]) + _header(a)
        for at, a in enumerate(
            [
                np.eye(3),
                np.eye(3, dtype="M8[s]").T,
                np.zeros(3, "U2"),
                np.zeros((3, 2), [("a", ">i2")]),
            ]
        )
    ],
    job: [
        b"data: a.csv\nresponse: y\noptions: &o {d: 5, cuts: [[1, 2.5]], memory: 1GiB,\n"
        b"  timeout: 9, exclude: [a], fdr: , storage_options: {anon: '${A:-true}'}}\n"
        b"cluster: {workers: 2}\noutputs:\n  output: t.csv\n  all: yes\n",
        b"data: zip://a::b\noptions:\n  <<: {slices: '3,4', delimiter: tab, seed: !!int 1}\n",
        b"type: slurm\nadapt: {maximum: 2}\ndask: {a: {b: 2026-01-31}}\n"
        b"options: {cores: '4', worker_extra_args: [a], scheduler_options: {port: 0}}\n",
    ],
    checkpoint: [b"0-2 xabcd\n2-3 xef\n1-3 abcdefgh\n19-20 xab", b"0-9 x" + bytes(42)],
    sparse: [
        bytes(
            [container, layout, 0, 4, 4, 126, 1, 2, 3, 4, 126, 0, 1, 2, 3, 126, 0, 1, 2, 3, 4][
                : 21 - (layout == 2)
            ]
        )
        for container, layout in ((0, 0), (1, 0), (1, 1), (1, 2), (1, 4))
    ],
}


def attempt(target, data, folder):
    """Whether the input was accepted."""
    with warnings.catch_warnings(), suppress(fkf.InputError):
        for pattern in _WARNINGS:
            warnings.filterwarnings("ignore", f".*({pattern})", fkf.ScreeningWarning)
        target(data, folder)
        return True
    return False


if __name__ == "__main__":
    (chosen,) = (target for target in SEEDS if target.__name__ == sys.argv[1])
    with tempfile.TemporaryDirectory() as work, tempfile.TemporaryDirectory() as corpus:
        for at, seed in enumerate(SEEDS[chosen]):
            Path(corpus, str(at)).write_bytes(seed)
        arguments = [sys.argv[0], corpus, "-max_len=400", "-timeout=30", *sys.argv[2:]]
        atheris.Setup(arguments, lambda data: attempt(chosen, data, Path(work)))
        atheris.Fuzz()
