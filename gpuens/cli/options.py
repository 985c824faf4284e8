"""Arguments and options that several commands share, and how they reach the public functions."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import gpuens
from gpuens.data.files import file_names
from gpuens.data.option_lists import parse_list, parse_years

# What to forecast, and how. These override the job file.
JobFile = Annotated[
    str, Argument(help="A TOML job, or a table of one row a year together with --target.")
]
Target = Annotated[str | None, Option(metavar="COLUMN", help="The column to forecast.")]
Units = Annotated[
    str | None,
    Option(metavar="UNIT", help="The target's unit, such as kaf, if its column's name has none."),
]
Method = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="The forecast method: blend (default), knn, multimodel, zscore, pcr, ols, "
        "climatology, portland, salt_lake_city, kansas_city, fear, or (not on a service) one that "
        "another package registers.",
    ),
]
Validation = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="The cross-validation: loo leaves out each year in turn (default), drop10 leaves out "
        "random tenths of the years, and retroactive trains on earlier years only.",
    ),
]
Members = Annotated[
    int | None, Option(metavar="N", help="The number of members in each ensemble (default 1000).")
]
Seed = Annotated[
    int | None,
    Option(
        metavar="N", help="The seed of all that is random, such as the members' order (default 0)."
    ),
]
WaterYear = Annotated[
    int | None,
    Option(metavar="YYYY", help="The water year to forecast (default: the current one)."),
]
LastIssue = Annotated[
    str | None,
    Option(metavar="MM-DD", help="The last day of guidance (default: where the data end)."),
]
Official = Annotated[
    str | None,
    Option(metavar="FILE", help="A table of official forecasts, to show beside the guidance."),
]
Months = Annotated[
    int | None, Option(metavar="N", help="The length of each trace, in months (default 32).")
]

# Where and how a run is computed.
Backend = Annotated[
    str,
    Option(
        metavar="NAME",
        help="The back end: cuda, cpu, numpy, or auto (the CPU, with any GPUs for a long job).",
    ),
]
Workers = Annotated[
    int | None,
    Option(
        metavar="N",
        help="The number of tasks to run at once (default: up to one for each core), or of Slurm "
        "jobs.",
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS",
        help="Run on the Dask scheduler at this address, or give 'slurm' to submit Slurm jobs.",
    ),
]
YearBlock = Annotated[
    int | None,
    Option(metavar="N", help="The number of years in each task. It does not change the results."),
]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an existing archive instead of resuming it.")
]
DryRun = Annotated[
    bool, Option("--dry-run", help="Only estimate the run's tasks, size, memory and time.")
]

# What to score or show.
Archive = Annotated[str, Argument(help="An archive: a folder or an s3:// URL.")]
Observed = Annotated[
    str | None,
    Option(metavar="FILE", help="A table of observed volumes, or an archive that holds them."),
]
ObservedColumn = Annotated[
    str | None, Option("--target", metavar="COLUMN", help="The column of observed volumes.")
]
ForecastUnits = Annotated[
    str | None,
    Option("--units", metavar="UNIT", help="The forecasts' unit, if they state none."),
]
SiteTable = Annotated[
    Path | None,
    Option(metavar="FILE", help="A table of the sites' elevations or seasons."),
]
OneSite = Annotated[
    str | None, Option(metavar="ID", help="The site to use, if the table has several.")
]
Sites = Annotated[
    list[str] | None, Option("--site", metavar="ID", help="Use only this site. Repeat it for more.")
]
Years = Annotated[str | None, Option(metavar="2004-2010,2015", help="Use only these water years.")]
Issues = Annotated[str | None, Option(metavar="01-01,04-01", help="Use only these issue dates.")]

# Where the results go.
Output = Annotated[
    str,
    Option(
        "--output", "-o", metavar="OUT.zarr", help="The archive to write: a folder or an s3:// URL."
    ),
]
PngFolder = Annotated[
    Path | None, Option(metavar="FOLDER", help="Save the plots in this folder, as PNG files.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of text.")]
AsCsv = Annotated[bool, Option("--csv", help="Print CSV instead of text.")]

SELECTION_PARSERS = {"sites": lambda ids: ids or None, "years": parse_years, "issues": parse_list}


def keywords(context: Context, *, without: Iterable[str] = (), **parsed: object) -> dict[str, Any]:
    """Turn a command's arguments and options into keywords for its public function.

    A setting has the same name in both, so a command lists its options only in its signature.
    `without` names those that the command uses itself, besides --json and --csv. `parsed` replaces
    others; sites, years and issue dates are parsed here.
    """
    skipped = {"as_json", "as_csv", *without, *parsed}
    return parsed | {
        name: SELECTION_PARSERS[name](value) if name in SELECTION_PARSERS else value
        for name, value in context.params.items()
        if name not in skipped
    }


def write_plots(result: Any, kinds: Iterable[str], folder: Path | None, **choice: Any) -> None:
    """Save `gpuens.plot` of each kind as [SITE_]KIND.png, if there is a folder to save it in."""
    if folder is None:
        return
    from gpuens.products.plots.plot import save_png

    prefix = f"{file_names([choice['site']])[0]}_" if "site" in choice else ""
    for kind in kinds:
        save_png(gpuens.plot(result, kind, **choice), folder / f"{prefix}{kind}.png")
