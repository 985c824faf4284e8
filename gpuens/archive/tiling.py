"""How an archive is cut into tasks. A task owns one whole shard of every array."""

import math
from dataclasses import dataclass

from gpuens.archive.size import MEMBER_BYTES
from gpuens.errors import InputError

TASK_BYTES = 32 << 20  # of the values that a task holds
MIN_TASK_BYTES = 4 << 20  # below this, a task's fixed costs show
GPU_TASK_BYTES = 256 << 20  # some 50,000 forecasts of 1,000 members, to occupy a large GPU
MAX_TASK_BYTES = 512 << 20
WANTED_TASKS = 16
CHUNK_BYTES = 256 << 10  # smaller chunks slow Zarr's reader, and larger ones a read of one year
MAX_PADDING = 0.05  # the share of years that a last chunk may add beyond the archive's own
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
    """The sizes of an archive, of its blocks, and of the chunks within a block.

    The fields are stored in the archive's attributes, so that a resumed run cuts it the same way.
    """

    sites: int
    years: int
    site_batch: int
    year_block: int
    site_chunk: int  # only a record: in format 1, a hindcast's chunk could have several sites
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


def plan_tiling(
    sites: int,
    years: int,
    values_a_year: int,
    year_block: int | None,
    *,
    has_repeats: bool = False,
    for_gpus: bool = False,
) -> Tiling:
    """Cut a hindcast by sites and years, into tasks that suit a worker's memory.

    `values_a_year` counts what a task holds for one site and year, over all issue dates and
    repeats. If GPUs take part, tasks are larger. A CPU takes those too, in smaller batches.
    """
    cell_bytes = values_a_year * MEMBER_BYTES  # a cell is one site in one year
    smallest, largest = (TASK_BYTES, GPU_TASK_BYTES) if for_gpus else (MIN_TASK_BYTES, TASK_BYTES)
    if year_block is None:
        # Each block of a site's years needs all of its inputs, so a lone site gets more room.
        longest = max(1, min(MAX_DEFAULT_YEAR_BLOCK, max(2 * TASK_BYTES, largest) // cell_bytes))
        year_block = _even_part(years, longest)
        if year_block < longest and 8 < year_block < years:
            year_block += -year_block % 4  # up to a multiple of 4, which chunks can divide
    year_block = min(int(year_block), years)
    if (site_bytes := cell_bytes * year_block) > MAX_TASK_BYTES:
        raise InputError(
            f"One task would hold {site_bytes >> 20:,} MB of members, over the "
            f"limit of {MAX_TASK_BYTES >> 20} MB. Use fewer members, issue dates or repeats"
            f"{', or a shorter year block' if year_block > 1 else ''}."
        )
    task_bytes = min(largest, max(smallest, cell_bytes * sites * years // WANTED_TASKS))
    # Under drop10 a chunk is one year and repeat, so that the blank ones can be left out.
    year_chunk = 1 if has_repeats else _year_chunk(years, year_block, CHUNK_BYTES / cell_bytes)
    return Tiling(
        sites=sites,
        years=years,
        site_batch=_even_part(sites, max(1, task_bytes // site_bytes)),
        year_block=year_block + -year_block % year_chunk,
        site_chunk=1,
        year_chunk=year_chunk,
    )


def _year_chunk(years: int, year_block: int, wanted: float) -> int:
    """Choose the number of years in a chunk, near that `wanted`.

    It must divide the block, unless there is only one, which may reach beyond the last year.
    """
    sizes = [
        size
        for size in range(1, year_block + 1)
        if (year_block % size == 0 or year_block == years) and -years % size <= MAX_PADDING * years
    ]
    # Adding 5% to the years counts as much as missing the wanted size by a factor of 1.6.
    return min(sizes, key=lambda size: abs(math.log(size / wanted)) + 10 * (-years % size) / years)


def plan_member_tiling(
    sites: int, years: int, members: int, values_a_member: int, year_block: int | None
) -> Tiling:
    """Cut traces by years and members, since each trace needs all of the sites at once.

    `values_a_member` counts one member's values in one year.
    """
    member_bytes = values_a_member * MEMBER_BYTES
    year_block = min(
        years, int(year_block or 0) or max(1, MIN_TASK_BYTES // (member_bytes * members))
    )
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
