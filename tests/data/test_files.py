import gzip
from pathlib import Path

import pytest

from gpuens import InputError
from gpuens.data import files
from gpuens.data.files import TableSource, atomic_write, check_confined, confined_to


def test_a_name_is_split_into_its_path_and_settings():
    source = TableSource.parse("in/flow.xlsx::sheet=May::dates=dmy")
    assert source == TableSource(Path("in/flow.xlsx"), {"sheet": "May", "dates": "dmy"})
    assert source.name == "flow.xlsx::dates=dmy::sheet=May"


def test_a_star_matches_no_hidden_or_lock_file(tmp_path):
    for name in ("b.csv", "a.csv", ".a.csv", "~$a.csv", "a.txt"):
        (tmp_path / name).touch()
    sources = TableSource.parse(f"{tmp_path}/*.csv::decimal=,").expanded()
    assert [source.name for source in sources] == ["a.csv::decimal=,", "b.csv::decimal=,"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_an_encoding_is_detected(encoding):
    assert files.decode("Río\r\nGrande\r".encode(encoding), Path("a.csv")) == "Río\nGrande\n"


def test_gzip_is_unpacked_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 4)
    assert files.unzipped(gzip.compress(b"four"), Path("a.gz")) == b"four"
    with pytest.raises(InputError, match="over the limit"):
        files.unzipped(gzip.compress(b"four!"), Path("a.gz"))


def test_an_output_appears_only_once_it_is_whole(tmp_path):
    output = tmp_path / "new" / "plot.png"
    with atomic_write(output) as temp:
        temp.write_text("whole")
        assert (temp.suffix, output.exists()) == (".png", False)
    assert (list(output.parent.iterdir()), output.read_text()) == ([output], "whole")


def test_a_failed_write_keeps_the_old_output_and_its_own_error(tmp_path):
    (output := tmp_path / "out.txt").write_text("old")
    with pytest.raises(OSError, match="the disk is full"), atomic_write(output):
        raise OSError("the disk is full")
    assert (list(tmp_path.iterdir()), output.read_text()) == ([output], "old")


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("in.zarr/out.nc", "would change the input"),
        (".", "is not a file"),
        ("notes.txt/out.nc", "cannot be written"),
    ],
)
def test_a_bad_output_is_refused(tmp_path, output, message):
    (tmp_path / "notes.txt").touch()
    refused = pytest.raises(InputError, match=message)
    with refused, atomic_write(tmp_path / output, tmp_path / "in.zarr", None):
        pass


def test_site_ids_become_safe_names_that_differ_in_more_than_case():
    names = files.file_names(["09361500", "713:CO", "a/b", "A b"])
    assert names == ["09361500", "713_CO", "a_b.3", "A_b.4"]


def test_confinement_notes_the_paths_inside_and_refuses_the_others(tmp_path):
    folder = tmp_path.resolve() / "data"
    with confined_to(folder) as named:
        check_confined(folder / "a.csv")
        with pytest.raises(InputError, match="leads out of the data folder"):
            check_confined(folder / ".." / "a.csv")
    assert (named, files.confining_folder()) == ({folder / "a.csv"}, None)
