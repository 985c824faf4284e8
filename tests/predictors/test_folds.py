import numpy as np


def test_leave_one_out_trains_on_the_other_allowed_years(basin):
    run = basin.run(settings={"years": [2000, 2020], "train_years": [1998, 2015]})
    expected = (run.record_year != run.year) & (run.record_year <= 2015)
    assert run.record_year[0] == 1998
    assert (run.in_training == expected).all()


def test_retroactive_trains_on_earlier_years(basin):
    run = basin.run(validation="retroactive").isel(site=0, issue=0)
    assert (run.in_training == (run.record_year < run.year)).all()
    assert run.status.values[:14].tolist() == [4] * 3 + [1] * 7 + [0] * 4
    assert run.volume[:3].isnull().all()
    assert run.volume[3:].notnull().all()


def test_drop10_forecasts_a_tenth_of_the_years_from_the_rest(basin):
    del basin.settings["repeats"]
    run = basin.run(validation="drop10", method="climatology").isel(issue=0)
    held_out = run.volume.notnull().all("member")
    assert run.sizes["repeat"] == 100
    assert (held_out.sum("year") == 3).all()
    assert held_out.any("repeat").all()
    assert ((run.status == 6) == ~held_out).all()
    assert (held_out == held_out[0]).all()  # sites with the same record drop the same years
    trained = run.in_training.any("year").rename(record_year="year")
    assert (trained == ~held_out).all()
    assert len(np.unique(held_out[0].values, axis=1).T) > 90
