"""The commands about cases and markets: clear, validate and cache."""

import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import baselines
import plmp_gym
from plmp_gym.cli.arguments import AsJson, CaseFlags, CaseName, Day, Samples, Seed, show
from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.files import remove_abandoned, write_keeping_earlier, write_one_keeping_earlier
from plmp_gym.market import cache as cache_folder
from plmp_gym.market.ac_gap import ac_gap_note
from plmp_gym.market.export import exported_files


def clear(
    case: CaseName = "balancing",
    *,
    keys: CaseFlags,
    method: Annotated[str, typer.Option(help="fast, or reference for the literal model.")] = "fast",
    solver: Annotated[str, typer.Option(help="clarabel, or scs for the reference.")] = "clarabel",
    cache: Annotated[bool, typer.Option(help="Use the cache.")] = True,
    save: Annotated[Path | None, typer.Option(help="Save the market as this .npz file.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Export its tables and settlement here.")] = None,
    day: Annotated[int | None, typer.Option(help="Export only this day, from 0.")] = None,
    as_json: AsJson = False,
) -> None:
    """Clear a case's market, and summarise its prices and binding limits.

    Example: plmp-gym clear congestion --csv runs/prices
    """
    if day is not None and not csv:
        raise PLMPError("--day chooses the tables' day, so it needs --csv.")
    market = plmp_gym.clear(keys.source(case).case, cache=cache, method=method, solver=solver)
    written = []
    if csv:
        write_tables = partial(market.to_csv, day=day)
        written += write_keeping_earlier(csv, write_tables, partial(exported_files, csv), "tables")
    if save:
        write_one_keeping_earlier(save, market.save, "market")
        written.append(save)
    summary = _summary(market)
    if summary["ac_gap"]:
        warnings.warn(summary["ac_gap"], PLMPWarning, stacklevel=1)
    lines = [*_summary_lines(summary), *(f"Wrote {path}" for path in (csv, save) if path)]
    show(as_json, "\n".join(lines), summary | {"files": written})


def _summary(market: plmp_gym.Market) -> dict[str, Any]:
    case = market.case
    limit = ["element", "limit"]
    price = market.coefficients("active_price", at=[case.default_bus])[:, :, 0]
    mean = price[..., 0]
    std = np.linalg.norm(price[..., 1:], axis=-1)
    binding = market.binding().groupby(limit, sort=False).size()
    relaxed = market.relaxed().groupby(limit, sort=False)["excess"].agg(steps="size", excess="max")
    return {
        "case": case.name,
        "network": case.network,
        "buses": len(market.buses),
        "days": case.days,
        "steps": case.steps,
        "terms": price.shape[-1],
        "bus": case.default_bus,
        "day_ahead": {"min": mean.min(), "max": mean.max()},
        "std": {"min": std.min(), "max": std.max()},
        "binding": binding.reset_index(name="steps").to_dict("records"),
        "relaxed": relaxed.reset_index().to_dict("records"),
        "missed_variance": market.missed_variance(),
        "ac_gap": ac_gap_note(market),
    }


def _summary_lines(summary: dict[str, Any]) -> list[str]:
    heading = (
        "{case}: {buses} buses, {days} × {steps} steps, {terms} basis terms, {network} network\n"
        "At bus {bus}, per MWh: day-ahead price {day_ahead[min]:.2f} to {day_ahead[max]:.2f}, "
        "standard deviation {std[min]:.2f} to {std[max]:.2f}"
    )
    binds = "{element}, {limit}: binds at {steps:,} steps"
    relaxed = "{element}, {limit}: relaxed at {steps:,} steps, for an excess of up to {excess:.1%}"
    return [
        heading.format(**summary),
        *([binds.format(**row) for row in summary["binding"]] or ["No limit binds."]),
        *(relaxed.format(**row) for row in summary["relaxed"]),
        *(
            f"The basis misses {share:.2%} of the variance of {group}."
            for group, share in summary["missed_variance"].items()
            if share > 1e-9
        ),
    ]


def validate(
    case: CaseName = "balancing",
    *,
    keys: CaseFlags,
    day: Day = None,
    samples: Samples = 10_000,
    seed: Seed = 0,
    bus: Annotated[
        list[int] | None,
        typer.Option(help="A bus with a dp prosumer. [default: 5 and 10, or the case's own]"),
    ] = None,
    capacity_mwh: Annotated[float, typer.Option(help="Of each prosumer.")] = 1.0,
    c_rate: Annotated[float, typer.Option(help="Of each prosumer, per hour.")] = 0.25,
    prosumers: Annotated[
        bool, typer.Option(help="Repeat the check with prosumers trading.")
    ] = True,
    as_json: AsJson = False,
) -> None:
    """Measure each limit's violation rate, in the linear model and under AC power flow.

    Example: plmp-gym validate voltage
    """
    if bus and not prosumers:
        raise PLMPError("--bus places a prosumer, so it cannot go with --no-prosumers.")
    buses = (bus or None) if prosumers else []
    result = baselines.validate(
        keys.source(case).case,
        day=day,
        samples=samples,
        seed=seed,
        buses=buses,
        capacity_mwh=capacity_mwh,
        c_rate=c_rate,
    )
    redispatch = result.redispatch
    data = {
        "settings": result.settings,
        "rates": result.rates.to_dict("records"),
        "voltage_error_pu": result.voltage_error_pu,
        "unsolved": result.unsolved,
        "overall": result.overall.to_dict("index"),
        "redispatch": None if redispatch is None else redispatch.reset_index().to_dict("records"),
    }
    show(as_json, result, data)


def cache(
    remove: Annotated[bool, typer.Option("--clear", help="Delete the cache's files.")] = False,
    as_json: AsJson = False,
) -> None:
    """List or clear the cached markets. PLMP_GYM_CACHE moves the folder.

    Example: plmp-gym cache --clear
    """
    if remove:
        remove_abandoned(cache_folder.folder())
    sizes = {}
    for path in cache_folder.entries():
        try:
            sizes[path.name] = path.stat().st_size
            if remove:
                path.unlink()
        except FileNotFoundError:
            continue  # Another process has just removed it.
        except OSError as error:
            raise PLMPError(
                f"Cannot use {path}: {error.strerror}. Check its permissions."
            ) from error
    lines = [f"{size / 1e6:8.1f} MB  {name}" for name, size in sizes.items() if not remove]
    total = f"{len(sizes)} files, {sum(sizes.values()) / 1e6:.1f} MB, in {cache_folder.folder()}"
    text = "\n".join([*lines, f"Removed {total}" if remove else total])
    show(as_json, text, {"folder": cache_folder.folder(), "bytes": sizes, "removed": remove})
