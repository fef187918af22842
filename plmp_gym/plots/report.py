"""The report's HTML page, which holds its figures and asks for nothing else, and its tables."""

import base64
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import binom

from plmp_gym.case.model import Case
from plmp_gym.files import write_text
from plmp_gym.market.market import Market
from plmp_gym.plots.measured import coverage
from plmp_gym.plots.report_figures import Figures
from plmp_gym.plots.style import COLUMN_IN, encode_figure, policy_colours, save_figure

_CSS_PIXELS_PER_INCH = 96
_STYLES = {"cost": ".3f", "violation": ".2%", "score": ".1f"}
_STYLES |= dict.fromkeys(("peak_kw", "excess_kwh", "curtailed_kwh"), ",.2f")
_STYLES |= dict.fromkeys(("share_of_loss", "share_of_steps"), ".0%")
"""Of the columns that are not money."""


def write_page(folder: Path, sections: Mapping[str, Figures], **content: Any) -> None:
    """Save each section's figures under `figures`, and fill the template with them."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("plmp_gym.plots", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"as_text": _as_text, "colours": policy_colours}
    figures = {
        name: [_save(folder / "figures", *each) for each in sections[name]] for name in sections
    }
    page = environment.get_template("report.html").render(figures=figures, **content)
    write_text(folder / "report.html", page)


def _save(folder: Path, name: str, figure: Figure, caption: str) -> dict[str, Any]:
    """Write a PNG and an SVG file, and return what the template needs to show the figure."""
    for kind in "png", "svg":
        save_figure(figure, folder / f"{name}.{kind}")
    image = _image(figure, (folder / f"{name}.svg").read_bytes())
    narrow = None
    if figure.get_figwidth() > COLUMN_IN and figure.get_layout_engine():
        figure.set_figwidth(COLUMN_IN)
        narrow = _image(figure, encode_figure(figure, "svg"))
    return {"name": name, "caption": caption, "image": image, "for_phones": narrow}


def _image(figure: Figure, svg: bytes) -> dict[str, Any]:
    width, height = (round(_CSS_PIXELS_PER_INCH * side) for side in figure.get_size_inches())
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return {"source": source, "width": width, "height": height}


def payments(market: Market, day: int) -> pd.DataFrame:
    """Each party's expected payment on this day and on the mean day, in currency.

    A group that has a column for each element is one party, and one that never pays is left out.
    """
    by_party = market.settlement().T.groupby(lambda name: name.split(" (")[0], sort=False).sum()
    on_day = by_party.iloc[:, market.case.step_range(day)]
    paid = 24 * pd.DataFrame({"day": on_day.mean(axis=1), "all": by_party.mean(axis=1)})
    return paid[paid.any(axis=1) | (paid.index == "surplus")]


def relaxed_rows(market: Market) -> list[dict[str, Any]]:
    """For each limit that was ever widened, the furthest exceeded first."""
    groups = market.relaxed().groupby(["element", "limit"], as_index=False)
    table = groups.agg(steps=("excess", "size"), excess=("excess", "max"))
    return table.sort_values("excess", ascending=False).to_dict("records")


def coverage_rows(market: Market) -> dict[str, dict[float, float]]:
    """For each kind of day, the share of the measured values inside each band."""
    splits = {"Test days": "test", "Training days": "train"}
    if not market.case.has_test_days:
        splits = {"All days": "all"}
    return {name: coverage(market, split) for name, split in splits.items()}


def binding_rows(market: Market, day: int) -> list[dict[str, Any]]:
    """For each limit that ever binds, the most frequent first."""
    rows = [
        {
            "element": element,
            "limit": limit,
            "days": times.day.nunique(),
            "steps": len(times),
            "times": _spans(times.step[times.day == day].tolist(), market.case),
        }
        for (element, limit), times in market.binding().groupby(["element", "limit"])
    ]
    return sorted(rows, key=lambda row: -row["steps"])


def _spans(steps: list[int], case: Case) -> list[str]:
    """Each run of consecutive steps, as "09:00–20:00"."""
    edges = sorted(set(steps) ^ {step + 1 for step in steps})
    clock = [f"{case.time(edge):%H:%M}" for edge in edges]
    clock[1::2] = ["24:00" if stop == "00:00" else stop for stop in clock[1::2]]
    return [f"{start}–{stop}" for start, stop in zip(clock[::2], clock[1::2], strict=True)]


def highest_by_chance(case: Case, samples: int) -> float:
    """If every step's true rate is the risk, the worst step stays within this 95% of the time."""
    return float(binom.ppf(0.95 ** (1 / case.steps), samples, case.risk)) / samples


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Money has about four digits for the largest in the first column, or in a year's bill."""
    texts = {}
    for column, values in table.items():
        leading = table["bill_per_year" if "per_year" in column else table.columns[0]]
        magnitude = math.floor(math.log10(leading.abs().max() or 1))
        decimals = min(max(3 - magnitude, 0), 12)
        style = _STYLES.get(column.removesuffix("_ci95"), f",.{decimals}f")
        texts[column] = ["" if math.isnan(x) else f"{x:z{style}}".replace("-", "−") for x in values]
    return pd.DataFrame(texts, table.index)
