import pytest

from gpuens import InputError
from gpuens.data.job import load_job

DATA = '[data]\nsites = "s.csv"\nseasonal = "v.csv"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            DATA + "[hindcast]\nmembres = 5",
            r"\[hindcast\]: unknown key 'membres'. Did you mean 'mem",
        ),
        (DATA + "[hindcats]", "unknown key 'hindcats'. Did you mean 'hindcast'"),
        (DATA + "seed = 1", r"unknown key 'seed'. It belongs under \[hindcast\]"),
        (DATA + "[hindcast]\nmembers = 0", r"\[hindcast\] members: should be greater"),
        (DATA + "[hindcast]\nmembers = true", "members: should be a valid integer"),
        (DATA + '[hindcast]\nissues = ["02-29"]', "not a month and day that every year has"),
        (DATA + "[hindcast]\nissues = [2004-04-01]", "Write month and day in quotes"),
        (DATA + "[hindcast]\nyears = [2020, 2004]", "the first year, then the last"),
        (DATA + "[hindcast]\nyears = [2020]", "years: needs more values"),
        (DATA + "[hindcast]\nseason = [8, 11]", "within one water year"),
        (DATA + '[hindcast]\nvalidation = "lo"', "'loo', 'drop10' or 'retroactive'"),
        (DATA + 'table = "t.csv"', "not both"),
        ('[data]\ntable = "t.csv"', "needs 'target'"),
        ("", r"\[data\]: is missing"),
        ("[data]\nsites = \u201cs.csv\u201d", "line 2.*curly quotes"),
    ],
)
def test_a_fault_names_the_file_the_key_and_the_cause(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=rf"job\.toml: .*{message}"):
        load_job(tmp_path / "job.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_job_reads_the_same_however_it_was_saved(tmp_path, encoding):
    text = 'title = "Río"\n' + DATA + '[hindcast]\nissues = ["4-1", "11-01", "01-15"]\n'
    (tmp_path / "job.toml").write_text(text, encoding=encoding, newline="\r\n")
    job = load_job(tmp_path / "job.toml", hindcast={"seed": 9, "members": None})
    assert (job.title, job.issues) == ("Río", ("11-01", "01-15", "04-01"))
    assert (job.hindcast.seed, job.hindcast.members) == (9, 1000)
    assert job.data.sites.path == tmp_path / "s.csv"
