"""Tables in the shapes of real exports, each with its keys and its right hourly values."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

BERLIN, CHICAGO = "Europe/Berlin", "America/Chicago"
JUNE = datetime(2025, 6, 13)
CHANGES = {
    BERLIN: {"spring": datetime(2025, 3, 29), "autumn": datetime(2025, 10, 25)},
    CHICAGO: {"spring": datetime(2021, 3, 13), "autumn": datetime(2025, 11, 1)},
}
HOUR = timedelta(hours=1)


@dataclass
class Export:
    files: list[list[list]]
    """Rows of cells. Times are made into text by `spell`, and floats are numbers."""
    start: datetime
    hourly: np.ndarray
    keys: dict = field(default_factory=dict)
    column: str = "x"


def stamp(time, clock="%H:%M", mark=""):
    """A cell whose date is spelled later."""
    return lambda date_form: time.strftime(f"{date_form} {clock}".strip()) + mark


def interval(start, end, marks=("", "")):
    return lambda form: f"{stamp(start, mark=marks[0])(form)} - {stamp(end, mark=marks[1])(form)}"


def series(start=JUNE, minutes=60, zone=None, days=3):
    """Each interval's start and end on the local clock, its value, and the hourly means."""
    count, step = days * 1440 // minutes, timedelta(minutes=minutes)
    edges = [start + step * i for i in range(count + 1)]
    if zone:
        first = start.replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
        edges = [(first + step * i).astimezone(ZoneInfo(zone)) for i in range(count + 1)]
        last = start.date() + timedelta(days)
        edges = edges[: sum(edge.date() < last for edge in edges) + 1]
    values = np.random.default_rng(minutes).integers(1000, 9000, len(edges) - 1) / 100
    hourly = values.reshape(-1, 60 // minutes).mean(axis=1)
    return list(zip(edges, edges[1:], values.tolist(), strict=False)), edges[0], hourly


def pipe_in_cell():
    rows, *truth = series(minutes=15)
    body = [[interval(a, b), "BZN|10|X", x, ""] for a, b, x in rows]
    return Export([[["MTU", "Area", "x", "Intraday"], *body]], *truth)


def short_rows():
    rows, *truth = series()
    body = [[interval(a, b), x, "EUR"] for a, b, x in rows]
    return Export([[["MTU", "x", "Currency", "BZN"], *body]], *truth)


def zone_marks(season):
    rows, *truth = series(CHANGES[BERLIN][season], 15, BERLIN)

    def mark(time):
        return f" ({time.tzname()})" * (
            time.weekday() == 6 and 1 < time.hour + time.minute / 60 <= 3
        )

    body = [[interval(a, b, (mark(a), mark(b))), x] for a, b, x in rows]
    return Export([[["MTU", "x"], *body]], *truth, {"timezone": BERLIN})


def repeated_hour_mark(season, mark):
    rows, *truth = series(CHANGES[CHICAGO][season], 60, CHICAGO)
    body = [[stamp(a, f"{a.hour + 1:02}:00", mark * a.fold), x] for a, _, x in rows]
    return Export([[["Hour Ending", "x"], *body]], *truth, {"timezone": CHICAGO})


def numbers_in_day(rows, first):
    return [
        first + sum(b.date() == a.date() for b, *_ in rows[:i]) for i, (a, *_) in enumerate(rows)
    ]


def counted(season, name, minutes=60, first=1, zone=BERLIN):
    rows, *truth = series(CHANGES[zone][season], minutes, zone, days=4)
    numbers = numbers_in_day(rows, first)
    body = [[stamp(a, ""), n, x] for (a, _, x), n in zip(rows, numbers, strict=True)]
    return Export([[["Date", name, "x"], *body]], *truth, {"timezone": zone})


def utc_column(name, local):
    rows, *truth = series(zone="UTC")
    body = [[stamp(a), stamp(a.astimezone(ZoneInfo(BERLIN))), x] for a, _, x in rows]
    return Export([[[name, local, "x"], *body[::-1]]], *truth, {"timezone": BERLIN})


def utc_in_a_comment():
    rows, *truth = series(zone="UTC")
    head = [["# All times are in UTC"], ["time", "x"]]
    return Export([head + [[stamp(a), x] for a, _, x in rows]], *truth, {"timezone": "UTC"})


def ends(cut):
    rows, *truth = series(minutes=30)
    body = [[stamp(b), x] for _, b, x in rows[cut]]
    return Export([[["time", "x"], *body]], *truth, {"stamps": "end"})


def register(fill_gaps=0):
    rows, *truth = series(minutes=15)
    counts = np.cumsum([4200, *(x / 4 for *_, x in rows)]).round(4).tolist()
    times = [rows[0][0], *(b for _, b, _ in rows)]
    body = [[stamp(time), count] for time, count in zip(times, counts, strict=True)]
    del body[41 : 41 + fill_gaps]  # Within one hour, whose energy is still known.
    return Export([[["time", "x"], *body]], *truth, {"cumulative": ["x"], "fill_gaps": fill_gaps})


def mixed_step(first, second, edge=0):
    (early, start, before), (late, _, after) = series(JUNE, first), series(JUNE + 72 * HOUR, second)
    body = [[stamp(row[edge]), row[2]] for row in early + late]
    return Export([[["time", "x"], *body]], start, np.append(before, after))


def repeats_omitted():
    rows, start, hourly = series()
    hourly[3:5], hourly[31:35] = hourly[2], hourly[30]
    body = [[stamp(a), x] for i, (a, _, x) in enumerate(rows) if x == hourly[i]]
    return Export([[["time", "x"], *body]], start, hourly, {"fill_gaps": 4, "fill": "hold"})


def day_rows(minutes, heading, labels=()):
    rows, *truth = series(minutes=minutes)
    count = 1440 // minutes
    head = [
        "kind",
        "Day",
        *(heading(n, *row[:2]) for n, row in enumerate(rows[:count], 1)),
        "Total",
    ]
    days = [rows[i : i + count] for i in range(0, len(rows), count)]
    body = [["used", stamp(day[0][0], ""), *(x for *_, x in day), 1.5] for day in days]
    body += [[label, row[1], *[0.5] * (count + 1)] for label in labels for row in body]
    keys = {"where": {"kind": "used"}} if labels else {}
    return Export([[["Meter 7", "in kW"], head, *body]], *truth, keys, "value")


def day_rows_across(season):
    rows, *truth = series(CHANGES[BERLIN][season], 60, BERLIN, days=4)
    days = {}
    for a, _, x in rows:
        days.setdefault(a.date(), [stamp(a, "")]).append(x)
    body = [day + [""] * (26 - len(day)) for day in days.values()]
    head = ["Date", *(f"H{hour}" for hour in range(1, 26))]
    return Export([[head, *body]], *truth, {"timezone": BERLIN}, "value")


def long_table(in_blocks):
    rows, *truth = series(CHANGES[BERLIN]["autumn"], 60, BERLIN)
    kinds = [(11, "price"), (11, "loss"), (12, "price"), (12, "loss")]
    body = [
        [stamp(a), node, kind, x + shift]
        for a, _, x in rows
        for shift, (node, kind) in enumerate(kinds)
    ]
    body = sorted(body, key=lambda row: kinds.index(tuple(row[1:3]))) if in_blocks else body
    keys = {"where": {"node_id": 11, "data item": "price"}, "timezone": BERLIN}
    return Export([[["time", "node_id", "data item", "x"], *body]], *truth, keys)


def several_files(order):
    rows, *truth = series(CHANGES[BERLIN]["autumn"], 30, BERLIN)
    parts = [
        [["time", "x"], *([stamp(a), x] for a, _, x in rows[:41])],
        [["X", "time"], *([x, stamp(a)] for a, _, x in rows[40:100])],
        [["time", "x"], *([stamp(a), x] for a, _, x in rows[100:])],
    ]
    return Export([parts[index] for index in order], *truth, {"timezone": BERLIN})


def time_parts(names, forms, minutes=30, **keys):
    rows, *truth = series(minutes=minutes)
    title = [["Source", "Zone", "Version"], ["Invented", -7, "3.2.2"]]
    body = [
        [*(int(a.strftime(form)) if form else stamp(a, "") for form in forms), x]
        for a, _, x in rows
    ]
    return Export([[*title, [*names, "x"], *body]], *truth, keys)


def typical_year(edge=0):
    rows, *truth = series(datetime(2019, 1, 30))
    years = {1: 2015, 2: 2008}
    body = [[stamp(row[edge].replace(year=years[row[0].month])), row[2]] for row in rows]
    return Export([[["time", "x"], *body]], *truth, {"year": 2019})


def empty_edges():
    rows, start, hourly = series(minutes=15, days=7)
    body = [[stamp(a), x if 380 <= i < 600 else "", 0.5] for i, (a, _, x) in enumerate(rows)]
    return Export([[["time", "x", "y"], *body]], start, hourly)


YMD = ("%Y", "%m", "%d")
EXPORTS = {
    "pipe in cell": pipe_in_cell(),
    "short rows": short_rows(),
    "camel-case UTC": utc_column("HourUTC", "HourDK"),
    "GMT": utc_column("starttime_gmt", "starttime"),
    "beside local time": utc_column("time", "local_time"),
    "UTC in a comment": utc_in_a_comment(),
    "ends, cut late": ends(slice(-1)),
    "ends, cut early": ends(slice(7, None)),
    "register": register(),
    "register with a gap": register(2),
    "60 to 15 minutes": mixed_step(60, 15),
    "5 to 30 minutes, ends": mixed_step(5, 30, edge=1),
    "repeats omitted": repeats_omitted(),
    "day rows, intervals": day_rows(15, lambda n, a, b: f"{a:%H:%M}-{b:%H:%M}"),
    "day rows, ends": day_rows(30, lambda n, a, b: f"{b.hour}:{b:%M}", ["fed in"]),
    "day rows, AM and PM": day_rows(60, lambda n, a, b: f"{b:%I:%M %p}"),
    "day rows, units": day_rows(60, lambda n, a, b: f"kW {a:%H:%M}"),
    "day rows, hours": day_rows(60, lambda n, a, b: n),
    "day rows, periods": day_rows(30, lambda n, a, b: f"hh_{n - 1}"),
    "long": long_table(in_blocks=False),
    "long, in blocks": long_table(in_blocks=True),
    "files": several_files([0, 1, 2]),
    "files out of order": several_files([2, 0, 1]),
    "date parts": time_parts(["Year", "Month", "Day", "Hour", "Minute"], [*YMD, "%H", "%M"]),
    "date parts, no year": time_parts(["MO", "DY", "HR"], [*YMD[1:], "%H"], 60, year=2025),
    "hour and minute": time_parts(["Date", "Hour", "Minute"], ["", "%H", "%M"]),
    "stated parts": time_parts("abcde", [*YMD, "%H", "%M"], time_column=list("abcde")),
    "stated date and hour": time_parts("ab", ["%H", ""], 60, time_column=["b", "a"]),
    "typical year": typical_year(),
    "typical year, ends": typical_year(edge=1),
    "empty edges": empty_edges(),
}
for season in ("spring", "autumn"):
    EXPORTS |= {
        f"zone marks, {season}": zone_marks(season),
        f"DST suffix, {season}": repeated_hour_mark(season, " DST"),
        f"hours to 25, {season}": counted(season, "Hour Ending", zone=CHICAGO),
        f"ore, {season}": counted(season, "Ora"),
        f"hours from 0, {season}": counted(season, "hour", first=0),
        f"periods, {season}": counted(season, "Settlement Period", 30),
        f"day rows, {season}": day_rows_across(season),
    }
