"""Small files that claim to be huge: what refusing each costs. And ten million names."""

import gzip
import io
import json
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import zarr
from scipy import sparse

import fkf_dask as fkf
from benchmarks.measure import command, table


def _zarr(shape: tuple[int, int], chunks: tuple[int, int], path: Path) -> None:
    zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4")


def _hdf5(shape: tuple[int, ...], path: Path) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("X", shape, "f4", chunks=(10,) * len(shape))
        file.create_dataset("y", shape[:1], "f4", chunks=(10,))


def _store(path: Path) -> None:
    fkf.convert(np.eye(9), path, np.arange(9))
    for header in path.glob("*/zarr.json"):
        fields = json.loads(header.read_text())
        fields["shape"][0] = fields["chunk_grid"]["configuration"]["chunk_shape"][0] = 400_000_000
        header.write_text(json.dumps(fields))


def _xlsx(row: Iterable[bytes], path: Path) -> None:
    book, plain = openpyxl.Workbook(), io.BytesIO()
    for values in (["x0", "x1"], [1, 2], [3, 4]):
        book.active.append(values)
    book.save(plain)
    with (
        zipfile.ZipFile(plain) as source,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name in source.namelist():
            start, mark, end = source.read(name).partition(b"</sheetData>")
            with archive.open(name, "w") as member:
                for piece in (start, *(row if mark else ()), mark, end):
                    member.write(piece)


def _gzip(start: bytes, line: bytes, mebibytes: int, path: Path) -> None:
    path.write_bytes(gzip.compress(start) + gzip.compress(line * (2**20 // len(line))) * mebibytes)


def _parquet(path: Path) -> None:
    part = pyarrow.table({"x0": pyarrow.nulls(2**20, "int8"), "x1": pyarrow.nulls(2**20, "int8")})
    with pyarrow.parquet.ParquetWriter(path, part.schema) as writer:
        for _ in range(60):
            writer.write_table(part)


def _text(text: str, path: Path) -> None:
    path.write_text(text)


def _npy(path: Path) -> None:
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (60_000_000, 10)}
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(file.tell() + 2_400_000_000)  # A hole, which takes no room.


_CELL = [b'<row r="4"><c t="inlineStr"><is><t>', *[b"a" * 10**6] * 600, b"</t></is></c></row>"]
_MARKET = "%%MatrixMarket matrix coordinate real general\n"
_DEEPER = "".join(f"&b{k + 1} [{', '.join([f'*b{k}'] * 9)}], " for k in range(11))
#: By file name: how to write it.
CASES: dict[str, Callable[[Path], object]] = {
    "60M-rows.zarr": partial(_zarr, (60_000_000, 10), (1000, 10)),
    "400M-rows.zarr": partial(_zarr, (400_000_000, 10), (400_000_000, 1)),
    "1e12-columns.zarr": partial(_zarr, (100, 10**12), (100, 1000)),
    "huge-chunk.zarr": partial(_zarr, (100, 100), (10**6, 10**6)),
    "400M-rows-store.zarr": _store,
    "400M-rows.h5": partial(_hdf5, (400_000_000, 10)),
    "cube.h5": partial(_hdf5, (100, 200_000, 200_000)),
    "60M-rows.npy": _npy,
    "60M-rows.parquet": _parquet,
    "wide.npz": lambda path: sparse.save_npz(path, sparse.coo_array((100, 5 * 10**10))),
    "tall.mtx": partial(_text, f"{_MARKET}2000000000 10 1\n1 1 1\n"),
    "full.mtx": partial(_text, f"{_MARKET}1000000 1000000 900000000000\n1 1 1\n"),
    "600MB-cell.xlsx": partial(_xlsx, _CELL),
    "row-2e9.xlsx": partial(_xlsx, [b'<row r="2000000000"><c><v>1</v></c></row>']),
    "419M-rows.csv.gz": partial(_gzip, b"x0,x1\n", b"1,2\n", 1600),
    "blank-lines.csv.gz": partial(_gzip, b"x0,x1\n", b"\n", 1600),
    "endless-line.csv.gz": partial(_gzip, b"x0,x1\n", b"1,", 1600),
    "wide-line.csv.gz": partial(_gzip, b"x0,", b"1,", 120),
    "wide-row.csv.gz": partial(_gzip, b"x0,x1\n" + b"1,2\n" * 1000, b"1,", 120),
    "aliases-in-a-key.yaml": partial(_text, f"? [&b0 x, {_DEEPER}]\n: 1\n"),
    "aliases-of-a-text.yaml": partial(_text, f"a: &a {'x' * 500_000}\nb: [{'*a,' * 20_000}]\n"),
}


def arguments_for(path: Path) -> list[Any]:
    return ["run", path] if path.suffix == ".yaml" else ["screen", path, "--response", "x0"]


def refusals(folder: Path) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, write in CASES.items():
            write(folder / name)
            yield [name, *command(*arguments_for(folder / name), status=2)[:2]]

    table(["Refused with status 2", "Seconds", "Peak, MB"], rows())


def names(folder: Path) -> None:
    import anndata

    p = 10_000_000
    labels = np.strings.add("feature_", np.strings.zfill(np.arange(p).astype("T"), 10))
    values = np.random.default_rng(0).integers(0, 3, (4, p), np.int8)
    group = zarr.create_group(folder / "group.zarr")
    group.create_array("X", data=values, chunks=(4, 2**20))
    group.create_array("feature_names", shape=(p,), dtype=str, chunks=(2**18,))[:] = labels
    with h5py.File(folder / "X.h5", "w") as file:
        file["X"], file["feature_names"] = values, labels.astype("S18")
    frame = pd.DataFrame(values.T, pd.Index(labels.astype(object), name="id"), list("abcd"))
    anndata.AnnData(values, var=frame[[]]).write_h5ad(folder / "X.h5ad")
    frame.to_csv(folder / "X.csv")
    (folder / "X.bed").write_bytes(b"\x6c\x1b\x01" + bytes(p))
    (folder / "X.fam").write_text("".join(f"0 s{i} 0 0 0 1\n" for i in range(4)))
    with (folder / "X.bim").open("w") as file:
        file.writelines(f"1\t{name}\t0\t1\tA\tC\n" for name in frame.index)
    fkf.convert(folder / "group.zarr", folder / "store.zarr")

    def rows() -> Iterator[list[Any]]:
        for name in ("store.zarr", "group.zarr", "X.h5", "X.h5ad", "X.bed", "X.csv"):
            flags = ["--memory", "256MiB", "--force", *["--features-in-rows"] * (name == "X.csv")]
            yield [name, *command("convert", folder / name, folder / "out.zarr", *flags)[:2]]

    table(["Converting 10 million names under 256MiB", "Seconds", "Peak, MB"], rows())
