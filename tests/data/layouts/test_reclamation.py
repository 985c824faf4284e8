import pandas as pd
import pytest

from gpuens.data.tables.column_names import ANY_LABEL
from gpuens.errors import InputError
from tests.data.reading import table_of, volumes_of

SEASON = pd.date_range("2001-04-01", "2001-07-31")
KAF_OF_100_CFS = 24.198347


def days(template):
    return "".join(day.strftime(template) + "\n" for day in SEASON)


def test_hydromet_flow_is_found_beside_storage(tmp_path):
    text = "DateTime,jck_af,jck_qu,pal_fb,pal_qd\n" + days("%F,5000,100,6700,200")
    expected = {("jck", 2001): KAF_OF_100_CFS, ("pal", 2001): 2 * KAF_OF_100_CFS}
    assert volumes_of(tmp_path, text) == pytest.approx(expected)


def test_hydromet_archive_page(tmp_path):
    rows = days("%m/%d/%Y,     5000.00,      100.00").replace("    100.00", "NO RECORD ", 1)
    text = f"<PRE>\nBEGIN DATA\nDATE      ,    JCK AF  ,    JCK QD  \n{rows}END DATA\n</PRE>\n"
    assert volumes_of(tmp_path, text) == pytest.approx({("", 2001): KAF_OF_100_CFS})


def test_hydromet_af_is_storage(tmp_path, caplog):
    with pytest.raises(InputError, match="holds storage"):
        volumes_of(tmp_path, "DateTime,jck_af,jck_fb\n" + days("%F,1000,6700"), "::column=jck_af")
    assert list(volumes_of(tmp_path, "DateTime,jck_af\n" + days("%F,1000")).values()) == [122_000]
    assert "it holds storage instead" in caplog.text


@pytest.mark.parametrize(
    "header",
    [
        *("date,animas_af,pecos_af", "DateTime,flow_af,gila_af", "date,inflow_af,lake_gh"),
        *("date,gila_cfs,flag_pu", "date,param,value", "date,sensor_number,value"),
    ],
)
def test_an_ordinary_table_is_no_agencys(tmp_path, header):
    assert not table_of(tmp_path, f"{header}\n" + days("%F,1,2"), key=ANY_LABEL).layout


@pytest.mark.parametrize(("label", "time"), [("", "1905-10-31"), ("Water Year", "1906")])
def test_a_row_of_gauge_numbers_is_the_header(tmp_path, label, time):
    text = (
        "Natural flows,,\nCorresponding USGS gauge number,01,02\nUSGS gauge name,Upper,Lower\n"
        f"{label},(ac-ft/month),(ac-ft/month)\n{time},10,20\n"
    )
    table = table_of(tmp_path, text, key=ANY_LABEL)
    assert table.headers == [label or "date", "01 (ac-ft/month)", "02 (ac-ft/month)"]
