"""PLINK's files and VCF Zarr."""

import shutil

import bed_reader
import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr
from matplotlib.figure import Figure

import fkf_dask as fkf
from tests import pages
from tests.support import FIXTURES, same_ranking
from tests.warned import BY_POSITION, MISSING_RESPONSE, MISSING_VALUES, allows

rng = np.random.default_rng(0)
X = rng.choice([0, 1, 2, np.nan], (42, 12), p=[0.4, 0.3, 0.2, 0.1])
IDS, NAMES = [f"p{i}" for i in range(42)], [f"rs{j}" for j in range(12)]
FAMILIES = [f"f{i // 3}" for i in range(42)]


@pytest.fixture
def bed(tmp_path):
    bed_reader.to_bed(tmp_path / "g.bed", X, {"fid": FAMILIES, "iid": IDS, "sid": NAMES})
    return tmp_path / "g.bed"


@allows(MISSING_RESPONSE, MISSING_VALUES)
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ([1, 2, 0, -9, 2, 1], [1, 2, None, None, 2, 1]),
        ([1, 0, 0, -9, 1, "NA"], [1, 0, 0, None, 1, None]),
        ([0, 1, 2, 2.5, -9, "-9.0"], [0, 1, 2, 2.5, None, None]),
        (
            ["case", "control", "NA", -9, "case", "control"],
            ["case", "control", None, None, "case", "control"],
        ),
    ],
)
@pytest.mark.parametrize("header", ["FID IID y\n", "#FID\tIID\ty\n", "#IID y\n", "", "fam"])
def test_phenotypes(bed, tmp_path, header, written, meant):
    rows = list(zip(FAMILIES, IDS, written * 7, strict=True))
    name, options = "y" if header else "x2", {"response_file": tmp_path / "pheno"}
    if header == "fam":
        (tmp_path / "g.fam").write_text("".join(f"{f} {i} 0 0 NA {y}\n" for f, i, y in rows))
        name, options = "phenotype", {}
    if not header and "case" in written:  # Nothing marks the file as PLINK's while it is read.
        options["na_values"] = "-9"
    gap = "\t" if "\t" in header else " "
    lines = (gap.join(map(str, row[header.startswith("#I") :])) for row in rows[::-1])
    (tmp_path / "pheno").write_text(header + "\n".join(lines))
    same_ranking(bed, name, X, meant * 7, tmp_path, NAMES, **options)


@allows(MISSING_RESPONSE, MISSING_VALUES)
def test_companions_with_spaces_dots_and_unknown_sex(bed, tmp_path):
    (tmp_path / "g.bim").write_text("".join(f" 1  {name} 0 5 A C\n" for name in NAMES))
    sexes = ["1", "2", "-9", "NA", "0", "2"] * 7
    (tmp_path / "g.fam").write_text(
        "".join(f"0\t{i} 0 0 {s} .\n" for i, s in zip(IDS, sexes, strict=True))
    )
    same_ranking(bed, "sex", X, [1, 2, None, None, None, 2] * 7, tmp_path, NAMES)


@allows(BY_POSITION, MISSING_VALUES)
def test_a_bed_by_url_is_read_through_fsspec(bed, tmp_path):
    for ending in ("bed", "bim", "fam"):
        fsspec.filesystem("memory").put_file(str(tmp_path / f"g.{ending}"), f"/plink/g.{ending}")
    y = rng.normal(size=42)
    same_ranking("memory://plink/g.bed", y, bed_reader.open_bed(bed).read(), y, tmp_path, NAMES)


def test_a_converted_set_still_matches_by_family(tmp_path):
    folder = FIXTURES / "cases/plink-families"
    fkf.convert(folder / "g.bed", tmp_path / "s.zarr")
    result = fkf.screen(tmp_path / "s.zarr", "trait", response_file=folder / "pheno.txt")
    assert result.selected_names[0] == "snp3" and "FID and IID" in result.run["pairing"]


def test_a_header_that_does_not_fit(bed, tmp_path):
    (tmp_path / "p").write_text("FID IID body mass\n" + "".join(f"0 {i} 1.5\n" for i in IDS))
    with pytest.raises(fkf.InputError, match="header does not fit"):
        fkf.screen(bed, "mass", response_file=tmp_path / "p")


@allows(MISSING_RESPONSE)
def test_raw_dosages(tmp_path):
    table = pd.read_csv(raw := FIXTURES / "cases/plink-raw/g.raw", sep=" ")
    y = table["PHENOTYPE"].mask(table["PHENOTYPE"] == -9)
    same_ranking(raw, "PHENOTYPE", table.iloc[:, 6:], y, tmp_path, table.columns[6:])


@allows(MISSING_VALUES)
def test_vcf_zarr_as_dosages(tmp_path, client):
    path = shutil.copytree(FIXTURES / "cases/vcf-zarr/g.vcz", tmp_path / "g.vcz")
    group = zarr.open_group(path, mode="r+", use_consolidated=False)
    calls = group["call_genotype"][...]
    calls[0, :4] = [[-1, -1], [1, -1], [1, -2], [2, 1]]
    group["call_genotype"][...], group["variant_id"][1] = calls, "."
    dosages = (calls > 0).sum(axis=2).T.astype(float)
    dosages[:4, 0] = [np.nan, np.nan, 1, 2]
    y = pd.Series(rng.normal(size=40), group["sample_id"][...].tolist())
    result = same_ranking(path, y[::-1], dosages, y, tmp_path, client=client)
    assert result.feature_names[1] == f"{group['contig_id'][0]}:{group['variant_position'][1]}"


CHROMOSOMES, POSITIONS = ["10"] * 3 + ["X"] * 4 + ["2"] * 5, [50, 10, 3_000_000_000, *range(9)]


@allows(BY_POSITION, MISSING_VALUES)
@pytest.mark.parametrize("top_only", [False, True])
def test_the_table_has_each_variants_place_on_request(bed, tmp_path, top_only):
    places = zip(CHROMOSOMES, NAMES, POSITIONS, strict=True)
    (tmp_path / "g.bim").write_text("".join(f"{c} {name} 0 {at} A C\n" for c, name, at in places))
    y, options = rng.normal(size=42), {"d": 5, "exclude": "rs1", "top_only": top_only}
    fkf.convert(bed, tmp_path / "s.zarr")
    plain = fkf.screen(bed, y, **options)
    fkf.subset(bed, y, plain, tmp_path / "best.zarr")
    at = [NAMES.index(name) for name in plain.selected_names]
    expected = {"chromosome": [CHROMOSOMES[j] for j in at], "position": [POSITIONS[j] for j in at]}
    for data, own in ((bed, options), (tmp_path / "s.zarr", options), (tmp_path / "best.zarr", {})):
        fkf.screen(data, y, positions=True, **own).save(tmp_path / "r.zarr", force=True)
        table = fkf.load_result(tmp_path / "r.zarr").to_frame()
        assert list(table) == [*plain.to_frame(), *expected]
        assert table[list(expected)].to_dict("list") == expected
    with pytest.raises(fkf.InputError, match="PLINK or VCF Zarr"):
        fkf.screen(X, y, positions=True)


@allows(BY_POSITION, MISSING_VALUES)
def test_the_manhattan_plot_goes_by_chromosome_and_position(bed, tmp_path):
    places = zip(CHROMOSOMES, NAMES, [5, 1, ".", *range(9)], strict=True)
    (tmp_path / "g.bim").write_text("".join(f"{c} {name} 0 {at} A C\n" for c, name, at in places))
    result = fkf.screen(bed, np.arange(42) % 2, d=12, pvalues=True)
    ax = fkf.plots.plot_manhattan(result, Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "10", "X"]
    x, heights = ax.lines[2].get_data()
    assert result.selected[np.argsort(x)].tolist() == [7, 8, 9, 10, 11, 2, 1, 0, 3, 4, 5, 6]
    np.testing.assert_allclose(10**-heights, result.pvalues[result.selected])


def test_vcf_zarr_has_places_in_the_table_and_the_report(tmp_path):
    group = zarr.open_group(path := FIXTURES / "cases/vcf-zarr/g.vcz", mode="r")
    result = fkf.screen(path, np.arange(40) % 2, match="position", positions=True)
    table = result.to_frame(all=True).sort_values("index")
    assert table["position"].tolist() == group["variant_position"][...].tolist()
    assert set(table["chromosome"]) <= set(group["contig_id"][...].tolist())
    page = pages.written_report(result, tmp_path)
    assert list(page["Scores"].images) == [pages.RANKS, pages.POSITIONS, pages.MANHATTAN]
    places = group["variant_position"][...][result.selected]
    assert page[pages.SELECTED].table["position"] == list(map(str, places))


@allows(BY_POSITION, MISSING_VALUES)
@pytest.mark.parametrize("top_only", [False, True])
@pytest.mark.parametrize("function", [fkf.screen, fkf.screen_groups])
@pytest.mark.long
def test_the_counted_allele_is_the_last_column_on_request(bed, tmp_path, top_only, function):
    alleles = dict(zip(NAMES, ["A", "NA", "GT", "0"] * 3, strict=True))
    (tmp_path / "g.bim").write_text("".join(f"1 {name} 0 5 {alleles[name]} C\n" for name in NAMES))
    y, options = np.arange(42) % 3, {"d": 5, "exclude": "rs0", "top_only": top_only}
    fkf.convert(bed, tmp_path / "s.zarr")
    plain = function(bed, y, positions=True, directions=True, **options)
    fkf.subset(bed, y, fkf.screen(bed, y, **options), tmp_path / "best.zarr")
    for data, own in ((bed, options), (tmp_path / "s.zarr", options), (tmp_path / "best.zarr", {})):
        result = function(data, y, alleles=True, positions=True, directions=True, **own)
        result.save(tmp_path / "r.zarr", force=True)
        table = fkf.load_result(tmp_path / "r.zarr").to_frame()
        assert list(table) == [*plain.to_frame(), "allele"]
        assert table["allele"].tolist() == [alleles[name] for name in table["name"]]
    with pytest.raises(fkf.InputError, match="alleles needs variants"):
        function(X, y, alleles=True)


def test_vcf_zarr_counts_every_allele_but_the_reference(tmp_path):
    path = shutil.copytree(FIXTURES / "cases/vcf-zarr/g.vcz", tmp_path / "g.vcz")
    group = zarr.open_group(path, mode="r+", use_consolidated=False)
    p = group["call_genotype"].shape[0]
    written = group.create_array("variant_allele", shape=(p, 3), dtype=str, overwrite=True)
    written[...] = np.array([["A", "C", "GT"]] + [["G", "T", ""]] * (p - 1))
    result = fkf.screen(path, np.arange(40) % 2, match="position", alleles=True)
    assert result.to_xarray()["allele"].values.tolist() == ["C,GT"] + ["T"] * (p - 1)
