"""A benchmark's results: each a figure with its target, shown as text or in a plot."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import matplotlib.figure


@dataclass(frozen=True)
class Figure:
    """One measured value, and the limits of its target if it has one."""

    name: str
    value: float
    unit: str = ""
    _: KW_ONLY
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool | None:
        """Say whether the value meets its target, which NaN never does. None without a target."""
        if self.at_least is None and self.at_most is None:
            return None
        is_high_enough = self.at_least is None or self.value >= self.at_least
        is_low_enough = self.at_most is None or self.value <= self.at_most
        return bool(is_high_enough and is_low_enough)

    def __str__(self) -> str:
        limits = (("at least", self.at_least), ("at most", self.at_most))
        target = ", ".join(f"{words} {limit:g}" for words, limit in limits if limit is not None)
        verdict = f"{'met' if self.met else 'NOT MET'}: {target}" if target else ""
        return f"{self.name:64} {self.value:10.4g} {self.unit:8}{verdict}".rstrip()


def plot_ratios(figures: list[Figure], machine: str, path: Path) -> None:
    """Save a bar chart of the speed ratios among `figures`, if there are any, and their targets."""
    ratios = [figure for figure in figures if figure.unit == "×" and "against" in figure.name][::-1]
    if not ratios:
        return
    picture = matplotlib.figure.Figure(figsize=(9, 1.4 + 0.3 * len(ratios)), layout="constrained")
    axes = picture.subplots()
    names = [f"{r.name}: {r.value:,.{0 if r.value > 10 else 2}f}×" for r in ratios]
    axes.barh(names, [ratio.value for ratio in ratios], color="#56B4E9", log=True)
    targets = [ratio.at_least or float("nan") for ratio in ratios]
    axes.plot(targets, range(len(ratios)), "k|", markersize=14, markeredgewidth=2, label="target")
    axes.set(xlabel="times as fast", xlim=(1, 2 * max(ratio.value for ratio in ratios)))
    axes.set_title(machine, fontsize="medium")
    axes.legend(loc="lower right")
    picture.savefig(path, dpi=110)
