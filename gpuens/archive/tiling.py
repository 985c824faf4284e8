"""How an archive is cut into tasks. A task owns one whole shard of every array."""

import math
from dataclasses import dataclass

from gpuens.errors import InputError

MEMBER_BYTES = 4
TASK_BYTES = 32 << 20  # of members; a worker holds a few copies of this while it compresses
MAX_TASK_BYTES = 512 << 20
MIN_TASK_BYTES = 4 << 20  # below this, a task's fixed costs show
WANTED_TASKS = 16
CHUNK_BYTES = 1 << 20
MAX_DEFAULT_YEAR_BLOCK = 40


@dataclass(frozen=True)
class Block:
    sites: slice
    years: slice
    members: slice | None = None  # where they are too many for one task

    @property
    def name(self) -> str:
        return "-".join(str(part.start) for part in self.slices.values())

    @property
    def slices(self) -> dict[str, slice]:
        """By dimension. The block takes all of any other."""
        members = {"member": self.members} if self.members else {}
        return {"site": self.sites, "year": self.years, **members}

    @property
    def year_count(self) -> int:
        return int(self.years.stop - self.years.start)

    @property
    def size(self) -> int:
        return math.prod(part.stop - part.start for part in self.slices.values())


@dataclass(frozen=True)
class Tiling:
    sites: int
    years: int
    site_batch: int
    year_block: int
    site_chunk: int
    year_chunk: int
    members: int = 0  # if they are split among tasks
    member_batch: int = 0

    @property
    def block_sizes(self) -> dict[str, int]:
        members = {"member": self.member_batch} if self.members else {}
        return {"site": self.site_batch, "year": self.year_block, **members}

    @property
    def blocks(self) -> list[Block]:
        def parts(count: int, step: int) -> list[slice]:
            return [slice(start, min(start + step, count)) for start in range(0, count, step)]

        return [
            Block(sites, years, members)
            for sites in parts(self.sites, self.site_batch)
            for years in parts(self.years, self.year_block)
            for members in (parts(self.members, self.member_batch) if self.members else [None])
        ]


def plan_member_tiling(
    sites: int, years: int, members: int, values_a_member: int, year_block: int | None
) -> Tiling:
    """For work that needs all of its sites at once. `values_a_member` counts one year's."""
    member = values_a_member * MEMBER_BYTES
    year_block = min(years, year_block or max(1, MIN_TASK_BYTES // (member * members)))
    most = max(1, TASK_BYTES // (member * year_block))
    return Tiling(
        sites,
        years,
        sites,
        year_block,
        sites,
        1,
        members,
        math.ceil(members / math.ceil(members / most)),
    )


def plan_tiling(sites: int, years: int, members_a_year: int, year_block: int | None) -> Tiling:
    """`members_a_year` counts one site's members over all issue dates and repeats."""
    cell = members_a_year * MEMBER_BYTES
    if year_block is None:
        longest = max(1, min(MAX_DEFAULT_YEAR_BLOCK, TASK_BYTES // cell))
        year_block = math.ceil(years / math.ceil(years / longest))
        if year_block < longest and 8 < year_block < years:
            year_block += -year_block % 4
    year_block = min(year_block, years + -years % 4)
    if cell * min(year_block, years) > MAX_TASK_BYTES:
        raise InputError(
            f"One task would hold {cell * min(year_block, years) >> 20:,} MB of members, over the "
            f"limit of {MAX_TASK_BYTES >> 20} MB. Use fewer members, issue dates or repeats"
            f"{', or a shorter year block' if year_block > 1 else ''}."
        )
    task = min(TASK_BYTES, max(MIN_TASK_BYTES, cell * sites * years // WANTED_TASKS))
    site_batch = max(1, min(sites, task // (cell * year_block)))

    # Chunks are near square in sites and years, since one site and one year are the common reads.
    cells = max(1, CHUNK_BYTES // cell)
    side = max(math.isqrt(cells), cells // site_batch)
    year_chunk = max(size for size in range(1, side + 1) if year_block % size == 0)
    site_chunk = min(site_batch, max(1, min(cells // year_chunk, 2 * math.isqrt(cells))))
    return Tiling(
        sites, years, site_batch - site_batch % site_chunk, year_block, site_chunk, year_chunk
    )
