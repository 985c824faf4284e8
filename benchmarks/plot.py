"""A picture of the speed ratios and their targets."""

from pathlib import Path

from matplotlib.figure import Figure as Picture

from benchmarks.measuring import Figure


def plot_ratios(figures: list[Figure], machine: str, path: Path) -> None:
    ratios = [figure for figure in figures if figure.unit == "×" and "against" in figure.name][::-1]
    if not ratios:
        return
    picture = Picture(figsize=(9, 1.4 + 0.3 * len(ratios)), layout="constrained")
    axes = picture.subplots()
    names = [f"{r.name}: {r.value:,.{0 if r.value > 10 else 2}f}×" for r in ratios]
    axes.barh(names, [ratio.value for ratio in ratios], color="#56B4E9", log=True)
    targets = [ratio.least or float("nan") for ratio in ratios]
    axes.plot(targets, range(len(ratios)), "k|", markersize=14, markeredgewidth=2, label="target")
    axes.set(xlabel="times as fast", xlim=(1, 2 * max(ratio.value for ratio in ratios)))
    axes.set_title(machine, fontsize="medium")
    axes.legend(loc="lower right")
    picture.savefig(path, dpi=110)
