"""How an archive is cut into tasks. A task owns one whole shard of every array."""

import math
from dataclasses import dataclass

from gpuens.archive.size import MEMBER_BYTES
from gpuens.errors import InputError

TASK_BYTES = 32 << 20  # of members; a worker holds a few copies of this while it compresses
MAX_TASK_BYTES = 512 << 20
MIN_TASK_BYTES = 4 << 20  # below this, a task's fixed costs show
WANTED_TASKS = 16
CHUNK_BYTES = 1 << 20
MAX_DEFAULT_YEAR_BLOCK = 40


@dataclass(frozen=True)
class Block:
    """The part of an archive that one task computes, as positions along its dimensions."""

    sites: slice
    years: slice
    members: slice | None = None  # where they are too many for one task

    @property
    def name(self) -> str:
        """Its first positions, such as "16-40" for the block that starts at site 16, year 40."""
        return "-".join(str(part.start) for part in self.slices.values())

    @property
    def slices(self) -> dict[str, slice]:
        """Its slices, by dimension. The block takes all of any other dimension."""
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
    """The sizes of an archive, of its blocks, and of the compressed chunks within a block.

    The fields are stored in the archive's attributes, so that a resumed run cuts it the same way.
    """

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


def plan_tiling(sites: int, years: int, members_a_year: int, year_block: int | None) -> Tiling:
    """Cut a hindcast by sites and years, into tasks that suit a worker's memory.

    `members_a_year` counts one site's members over all issue dates and repeats.
    """
    cell_bytes = members_a_year * MEMBER_BYTES  # a cell is one site in one year
    if year_block is None:
        longest = max(1, min(MAX_DEFAULT_YEAR_BLOCK, TASK_BYTES // cell_bytes))
        year_block = _even_part(years, longest)
        if year_block < longest and 8 < year_block < years:
            year_block += -year_block % 4  # up to a multiple of 4, which chunks can divide
    year_block = min(year_block, years + -years % 4)
    if (site_bytes := cell_bytes * min(year_block, years)) > MAX_TASK_BYTES:
        raise InputError(
            f"One task would hold {site_bytes >> 20:,} MB of members, over the "
            f"limit of {MAX_TASK_BYTES >> 20} MB. Use fewer members, issue dates or repeats"
            f"{', or a shorter year block' if year_block > 1 else ''}."
        )
    task_bytes = min(TASK_BYTES, max(MIN_TASK_BYTES, cell_bytes * sites * years // WANTED_TASKS))
    site_batch = max(1, min(sites, task_bytes // (cell_bytes * year_block)))

    # Chunks are near square in sites and years, since one site and one year are the common reads.
    chunk_cells = max(1, CHUNK_BYTES // cell_bytes)
    side = max(math.isqrt(chunk_cells), chunk_cells // site_batch)
    year_chunk = max(size for size in range(1, side + 1) if year_block % size == 0)
    site_chunk = min(
        site_batch, max(1, min(chunk_cells // year_chunk, 2 * math.isqrt(chunk_cells)))
    )
    return Tiling(
        sites=sites,
        years=years,
        site_batch=site_batch - site_batch % site_chunk,
        year_block=year_block,
        site_chunk=site_chunk,
        year_chunk=year_chunk,
    )


def plan_member_tiling(
    sites: int, years: int, members: int, values_a_member: int, year_block: int | None
) -> Tiling:
    """Cut traces by years and members, since each trace needs all of the sites at once.

    `values_a_member` counts one member's values in one year.
    """
    member_bytes = values_a_member * MEMBER_BYTES
    year_block = min(years, year_block or max(1, MIN_TASK_BYTES // (member_bytes * members)))
    max_members = max(1, TASK_BYTES // (member_bytes * year_block))
    return Tiling(
        sites=sites,
        years=years,
        site_batch=sites,
        year_block=year_block,
        site_chunk=sites,
        year_chunk=1,
        members=members,
        member_batch=_even_part(members, max_members),
    )


def _even_part(count: int, limit: int) -> int:
    """Size the fewest near-equal parts within a limit: 50 with a limit of 40 gives 25."""
    return math.ceil(count / math.ceil(count / limit))
