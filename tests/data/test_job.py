import pytest

from gpuens import InputError
from gpuens.data.job import BLEND_SEARCH_KM, EVERY_DAY, load_job

DATA = '[data]\nsites = "s.csv"\nseasonal = "v.csv"\n'
STATIONS = DATA + 'stations = "p.csv"\nstation_daily = "d.csv"\n'
SERIES = DATA + '[series.soil]\nfile = "soil.csv"\n'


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
        (DATA + "search_km = 50", "'search_km' needs the stations' positions"),
        (STATIONS + "search_km = 0", r"\[data\] search_km: should be greater than 0"),
        (STATIONS + "search_km = 5001", "search_km: should be less than or equal to 5000"),
        (STATIONS + 'search_km = "250"', "search_km: should be a valid number"),
        (STATIONS + "search_km = nan", "search_km: should be"),
        (DATA + 'exclude_stations = ["a"]', "'exclude_stations' needs stations"),
        (STATIONS + 'exclude_stations = "a"', "exclude_stations: should be a list"),
        (DATA + '[region]\nsites = "r.csv"', r"\[region\]: give the sites' flows"),
        (DATA + '[region]\nseasonal = "r.csv"', r"\[region\] sites: is missing"),
        (DATA + '[region]\nsites = []\nseasonal = "r.csv"', "sites: should be a file's name"),
        (
            '[data]\nseasonal = "v.csv"\n[region]\nsites = "r.csv"\nseasonal = "r.csv"',
            "needs the job's own sites' positions",
        ),
        (DATA + "[series.soil]", r"\[series\] soil.file: is missing"),
        (SERIES + "lag = 1", "unknown key 'lag'"),
        (SERIES + "lagdays = 1", "Did you mean 'lag_days'"),
        (SERIES + "lag_days = -1", "soil.lag_days: should be greater than or equal to 0"),
        (SERIES + "lag_days = 1.5", "soil.lag_days: should be a valid integer"),
        (SERIES + "max_age_days = 3661", "should be less than or equal to 3660"),
        (SERIES + "lag_days = 9\nmax_age_days = 8", "so no row could be used"),
        (SERIES + "sum_over = 30", 'soil.sum_over: should be like "30 days"'),
        (SERIES + 'mean_over = "0 days"', "1 to 731 days, not 0"),
        (SERIES + 'mean_over = "25 months"', "1 to 24 months, not 25"),
        (SERIES + 'sum_over = "1 day"\nmean_over = "1 day"', "not both"),
        (SERIES + 'dated_by = "week"', "'day' or 'month'"),
        (DATA + "".join(f'[series.s{n}]\nfile = "s.csv"\n' for n in range(21)), "at most 20"),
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


def test_a_bad_override_is_not_blamed_on_the_file(tmp_path):
    (tmp_path / "job.toml").write_text(DATA)
    with pytest.raises(InputError, match=r"^members: should be greater"):
        load_job(tmp_path / "job.toml", hindcast={"members": 0})


def test_a_methods_option_under_hindcast_is_told_where_it_belongs():
    with pytest.raises(InputError, match=r"^the job: .*'spans'.* under \[options.METHOD\]"):
        load_job({"data": {"seasonal": "v.csv"}, "hindcast": {"spans": [1]}})


def test_each_kind_of_job_has_its_default_issue_dates():
    records = {"data": {"seasonal": "v.csv"}}
    assert load_job("t.csv", data={"target": "flow"}).issues == ("04-01",)
    assert load_job(records).issues == ("01-01", "02-01", "03-01", "04-01")
    assert load_job(records, traces={"months": None}).issues == ("11-01", "01-01", "04-01")


def test_the_search_for_stations_suits_the_method_unless_the_job_says(tmp_path):
    (path := tmp_path / "job.toml").write_text(STATIONS + "exclude_stations = [713]")
    assert load_job(path).search_km == BLEND_SEARCH_KM > 100
    assert load_job(path, hindcast={"method": "pcr"}).search_km == 100
    assert load_job(path, data={"search_km": 30}).search_km == 30
    assert load_job(path).data.exclude_stations == ("713",)


def test_daily_is_the_water_year_without_the_leap_day():
    issues = load_job({"data": {"seasonal": "v.csv"}, "hindcast": {"issues": "daily"}}).issues
    assert issues == EVERY_DAY
    assert (len(issues), issues[0], issues[-1]) == (365, "10-01", "09-30")
    assert "02-29" not in issues
