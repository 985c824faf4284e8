import pytest

from tests.data.reading import table_of


@pytest.mark.parametrize("setting", ["", "::header=site_id,year,month,day,flow_cfs,flag"])
def test_daily_flows(case, scored, setting):
    case("header-setting-on-spaced-text")
    assert scored(f"flow.txt{setting}") == (4, pytest.approx(0, abs=1e-6))


def test_the_header_setting_names_the_columns_of_any_spaced_text(tmp_path):
    text = "Flows of 2001\n# 1 2 3 4\nbeta 2001-04-01  1.5 ok\nbeta 2001-04-02 12.5 estimated\n"
    table = table_of(tmp_path, text, "::header=site,date,flow_cfs,remark")
    assert table.numbers("flow_cfs").tolist() == [1.5, 12.5]
    assert table.locate(1).endswith("line 4")
