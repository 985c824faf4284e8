from datetime import date

import pandas as pd

from gpuens.data.agencies.folder import (
    VOLUMES,
    Download,
    State,
    merge_downloads,
    read_state,
    stage_files,
    swap_in,
)


def write_folder(folder, *arguments):
    stage_files(folder, *arguments)
    swap_in(folder)


def volumes(*rows):
    table = pd.DataFrame(rows, columns=["site_id", "date", "volume_kaf"])
    return table.astype({"date": "datetime64[ms]"})


def test_a_download_replaces_the_rows_of_its_sites_from_its_first_day_on():
    kept, unanswered = ("a", "2019-09-01", 1.0), ("b", "2019-10-01", 4.0)
    stored = volumes(kept, ("a", "2019-10-01", 2.0), ("a", "2019-11-01", 3.0), unanswered)
    revised = ("a", "2019-10-01", 2.5)
    download = Download(VOLUMES, ["a", "b"], date(2019, 10, 1), volumes(revised))
    merged = merge_downloads(stored, [download]).reset_index(drop=True)
    pd.testing.assert_frame_equal(merged, volumes(kept, revised, unanswered))


def test_the_job_is_rewritten_until_its_user_edits_it(tmp_path):
    job = tmp_path / "job.toml"
    write_folder(tmp_path, {}, "first", State())
    write_folder(tmp_path, {}, "second", read_state(tmp_path))
    assert job.read_text() == "second"
    job.write_text("mine")
    write_folder(tmp_path, {}, "third", read_state(tmp_path))
    assert job.read_text() == "mine"
