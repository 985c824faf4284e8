"""Arguments and options that several commands share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import gpuens
from gpuens.data.files import file_names

JobFile = Annotated[str, Argument(help="A TOML job, or a table with a year column and --target.")]
Target = Annotated[str | None, Option(metavar="COLUMN", help="What to forecast.")]
Units = Annotated[str | None, Option(metavar="UNIT", help="The target's, if its name has none.")]
Method = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="blend (default), knn, multimodel, zscore, pcr, ols, climatology, portland, "
        "salt_lake_city, kansas_city, fear, or (not on a service) one that a package registers.",
    ),
]
Validation = Annotated[
    str | None, Option(metavar="NAME", help="loo (default), drop10 or retroactive.")
]
Official = Annotated[
    str | None, Option(metavar="FILE", help="Official forecasts, to show beside the guidance.")
]
LastIssue = Annotated[
    str | None, Option(metavar="MM-DD", help="Stop guidance there (default: where the data end).")
]
WaterYear = Annotated[int | None, Option(help="The water year to forecast (default: this one).")]
Months = Annotated[int | None, Option(help="Of each trace (default 32).")]
Members = Annotated[int | None, Option(help="Members of each ensemble (default 1000).")]
Seed = Annotated[int | None, Option(help="Seed of the random draws (default 0).")]
Backend = Annotated[str, Option(metavar="NAME", help="auto, cuda, cpu or numpy.")]
Workers = Annotated[
    int | None, Option(help="Local workers (default: one a core or GPU), or Slurm jobs.")
]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="A Dask scheduler, or 'slurm' to submit jobs."),
]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an existing archive instead of resuming it.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
Archive = Annotated[str, Argument(help="A hindcast archive: a folder or an s3:// URL.")]
Observed = Annotated[
    str | None, Option(metavar="FILE", help="A table of observed volumes, or an archive.")
]
ObservedColumn = Annotated[
    str | None, Option("--target", metavar="COLUMN", help="The column of observed volumes.")
]
ForecastUnits = Annotated[
    str | None, Option("--units", metavar="UNIT", help="The forecasts', if their names have none.")
]
SiteTable = Annotated[
    Path | None, Option(metavar="FILE", help="A table of sites, for their elevations.")
]
Sites = Annotated[
    list[str] | None, Option("--site", metavar="ID", help="Only this site. Repeat for more.")
]
Years = Annotated[str | None, Option(metavar="2004-2010,2015", help="Only these water years.")]
Issues = Annotated[str | None, Option(metavar="01-01,04-01", help="Only these issue dates.")]
PngFolder = Annotated[Path | None, Option(metavar="FOLDER", help="Write the plots there.")]
Output = Annotated[
    str, Option("--output", "-o", metavar="OUT.zarr", help="A folder or an s3:// URL.")
]
YearBlock = Annotated[int | None, Option(help="Years in each task.")]
DryRun = Annotated[
    bool, Option("--dry-run", help="Write nothing; estimate tasks, size, memory and time.")
]
AsCsv = Annotated[bool, Option("--csv", help="Print CSV instead of a table.")]


def write_plots(result: Any, kinds: Iterable[str], folder: Path | None, **choice: Any) -> None:
    from gpuens.products.plots.plot import save_png

    prefix = f"{file_names([choice['site']])[0]}_" if "site" in choice else ""
    for kind in kinds if folder else ():
        save_png(gpuens.plot(result, kind, **choice), Path(folder or "", f"{prefix}{kind}.png"))
