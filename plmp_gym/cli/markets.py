"""The commands about cases and markets: clear, validate, new and cache."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import baselines
import plmp_gym
from plmp_gym.cli.arguments import (
    AsJson,
    CaseKeys,
    CaseName,
    Day,
    Network,
    Samples,
    Seed,
    case_with,
    show,
)
from plmp_gym.errors import PLMPError
from plmp_gym.market import cache as cache_folder


def clear(
    case: CaseName = "balancing",
    key: CaseKeys = None,
    network: Network = None,
    method: Annotated[str, typer.Option(help="fast, or reference for the literal model.")] = "fast",
    solver: Annotated[str, typer.Option(help="clarabel, or scs for the reference.")] = "clarabel",
    cache: Annotated[bool, typer.Option(help="Use the cache.")] = True,
    save: Annotated[Path | None, typer.Option(help="Save the market as this .npz file.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Export its tables into this folder.")] = None,
    as_json: AsJson = False,
) -> None:
    """Clear a case's market, and summarise its prices and binding limits.

    Example: plmp-gym clear congestion --csv runs/prices
    """
    market = plmp_gym.clear(
        case_with(case, key, network), cache=cache, method=method, solver=solver
    )
    cleared, written = market.case, market.to_csv(csv) if csv else []
    if save:
        market.save(save)
        written.append(save)
    price = market.coefficients("active_price", at=[cleared.default_bus])[:, :, 0]
    mean, std = price[..., 0], np.linalg.norm(price[..., 1:], axis=-1)
    binding = market.binding().groupby(["element", "limit"], sort=False).size()
    missed = {group: share for group, share in market.missed_variance().items() if share > 1e-9}
    lines = [
        f"{cleared.name}: {len(market.buses)} buses, {cleared.days} × {cleared.steps} steps, "
        f"{price.shape[-1]} basis terms",
        f"At bus {cleared.default_bus}, per MWh: day-ahead price {mean.min():.2f} to "
        f"{mean.max():.2f}, standard deviation {std.min():.2f} to {std.max():.2f}",
        *(
            [
                f"{element}, {limit}: binds at {count:,} steps"
                for (element, limit), count in binding.items()
            ]
            or ["No limit binds."]
        ),
        *(
            f"The basis misses {share:.2%} of the variance of {group}."
            for group, share in missed.items()
        ),
        *(f"Wrote {path}" for path in (csv, save) if path),
    ]
    data = {
        "case": cleared.name,
        "buses": len(market.buses),
        "days": cleared.days,
        "steps": cleared.steps,
        "bus": cleared.default_bus,
        "day_ahead": {"min": mean.min(), "max": mean.max()},
        "std": {"min": std.min(), "max": std.max()},
        "binding": binding.reset_index(name="steps").to_dict("records"),
        "missed_variance": market.missed_variance(),
        "files": written,
    }
    show(as_json, "\n".join(lines), data)


def validate(
    case: CaseName = "balancing",
    key: CaseKeys = None,
    network: Network = None,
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
        case_with(case, key, network),
        day=day,
        samples=samples,
        seed=seed,
        buses=buses,
        capacity_mwh=capacity_mwh,
        c_rate=c_rate,
    )
    data = {
        "settings": result.settings,
        "rates": result.rates.to_dict("records"),
        "voltage_error_pu": result.voltage_error_pu,
        "unsolved": result.unsolved,
    }
    show(as_json, result, data)


def cache(
    remove: Annotated[bool, typer.Option("--clear", help="Delete the cache's files.")] = False,
    as_json: AsJson = False,
) -> None:
    """List or clear the cached markets. PLMP_GYM_CACHE moves the folder.

    Example: plmp-gym cache --clear
    """
    sizes = {}
    for path in cache_folder.entries():
        try:
            sizes[path.name] = path.stat().st_size
            if remove:
                path.unlink()
        except FileNotFoundError:
            continue  # Another process has just renamed or removed it.
        except OSError as error:
            raise PLMPError(
                f"Cannot use {path}: {error.strerror}. Check its permissions."
            ) from error
    lines = [f"{size / 1e6:8.1f} MB  {name}" for name, size in sizes.items() if not remove]
    total = f"{len(sizes)} files, {sum(sizes.values()) / 1e6:.1f} MB, in {cache_folder.folder()}"
    text = "\n".join([*lines, f"Removed {total}" if remove else total])
    show(as_json, text, {"folder": cache_folder.folder(), "bytes": sizes, "removed": remove})
