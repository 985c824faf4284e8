import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuens
from gpuens.archive.tiling import MAX_TASK_BYTES, Tiling, plan_member_tiling, plan_tiling


def test_blocks_are_named_by_their_starts_and_the_last_ones_are_short():
    tiling = Tiling(sites=3, years=5, site_batch=2, year_block=4, site_chunk=1, year_chunk=1)
    sizes = {block.name: block.size for block in tiling.blocks}
    assert sizes == {"0-0": 8, "0-4": 2, "2-0": 4, "2-4": 1}


def test_a_long_record_is_cut_into_near_equal_multiples_of_four_years():
    assert plan_tiling(1, 50, 1000, None).year_block == 28  # not 40 and 10


def test_members_too_many_for_a_task_are_split_evenly():
    one_megabyte = 1 << 18  # of float32 values, so that a task holds 32 members
    tiling = plan_member_tiling(5, 1, 70, one_megabyte, None)
    assert [block.members for block in tiling.blocks] == [
        slice(0, 24),
        slice(24, 48),
        slice(48, 70),
    ]


@given(
    st.integers(1, 3000), st.integers(1, 130), st.integers(1, 10**6), st.none() | st.integers(1, 50)
)
def test_each_block_is_exactly_one_shard(sites, years, members, year_block):
    tiling = plan_tiling(sites, years, members, year_block)
    assert tiling.site_batch % tiling.site_chunk == tiling.year_block % tiling.year_chunk == 0
    assert 4 * members * tiling.site_batch * min(years, tiling.year_block) <= MAX_TASK_BYTES
    owners = np.zeros((sites, years), int)
    for block in tiling.blocks:
        assert block.sites.start % tiling.site_batch == block.years.start % tiling.year_block == 0
        owners[block.sites, block.years] += 1
    assert (owners == 1).all()


def test_a_chunk_is_near_its_size_and_adds_few_years_beyond_the_last():
    tiling = plan_tiling(1, 37, 4000, None)  # 16 years would be best, but 3 × 16 is far over 37
    assert (tiling.year_chunk, tiling.year_block) == (19, 38)
    assert plan_tiling(1, 37, 4000, None, has_repeats=True).year_chunk == 1


def test_tasks_are_larger_for_gpus_and_do_not_grow_with_the_job():
    quarter_megabyte = 1 << 16  # of float32 values
    batches = [
        plan_tiling(sites, 32, quarter_megabyte, None, for_gpus=for_gpus).site_batch
        for for_gpus in (False, True)
        for sites in (1600, 16_000)
    ]
    assert batches == [4, 4, 32, 32]


def test_a_task_too_large_for_a_worker_is_refused():
    with pytest.raises(gpuens.InputError, match="fewer members"):
        plan_tiling(1, 40, 10**9, None)
