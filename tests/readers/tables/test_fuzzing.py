import io
import random
import zipfile
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source
from tests.readers.tables.builders import (
    DATA,
    csv,
    lines,
    profile_columns,
    read,
    read_profiles,
    read_samples,
    times,
    xlsx,
)

SAMPLES = [Source.read(path) for path in sorted((DATA / "inputs").glob("*.csv"))]
PIECES = [
    *(bytes([byte]) for byte in b'\0\n\r\t "#%+,-./0129:;=TZe|\xff'),
    *(b"24:00", b"9999", b"0001", b"1e999", b"nan", b" PM", b"+14:00", b"45821", b"1750000000"),
    *(b"time", b"end", b"homes", b"9" * 400, "٣²".encode(), b"\xff\xfe", b"PK\x03\x04"),
]
OPTIONS = {
    "step_minutes": [1, 15, 45, 1440],
    "timezone": ["Europe/Zurich", "Australia/Lord_Howe", "UTC"],
    "time_format": ["%d/%m/%Y %H:%M", "%Y-%m-%d %H:%M", "%Y%m%d", "%c", "%Y-%m-%dT%H:%M:%S%z"],
    "fill_gaps": [1, 100],
    "decimal": [".", ","],
    "encoding": ["utf-16", "cp1250", "utf-7"],
}


def mutate(data, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(data) + 1)
        match rng.randrange(5):
            case 0:
                data = data[:at] + data[at + rng.choice([1, 10, 200, 9999]) :]
            case 1:
                data = data.replace(data[at : at + rng.randint(1, 5)] or b"?", rng.choice(PIECES))
            case 2:
                rows = data.split(b"\n")
                rows.insert(rng.randrange(len(rows)), rng.choice(rows))
                data = b"\n".join(rows)
            case _:
                data = data[:at] + rng.choice(PIECES) + data[at + rng.randrange(3) :]
    return data[:20_000]


def read_every_way(source, rng):
    options = {key: rng.choice(values) for key, values in OPTIONS.items() if rng.random() < 0.2}
    with suppress(PLMPError):
        profiles = read_profiles([source], rng.choice([[], ["homes"]]), **options)
        for values in profiles.values.values():
            assert values.shape == (profiles.days, 1440 // options.get("step_minutes", 60))
            assert np.isfinite(values).all()
    with suppress(PLMPError):
        profile_columns([source], **options)
    with suppress(PLMPError):
        assert np.isfinite(read_samples(source, "homes")[0]).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_mutated_text_gives_a_result_or_our_error(seed):
    rng = random.Random(seed)
    for _ in range(100):
        source = rng.choice(SAMPLES)
        read_every_way(replace(source, data=mutate(source.data, rng)), rng)


@pytest.mark.slow
def test_mutated_workbooks_give_a_result_or_our_error(seed=0):
    rng = random.Random(seed)
    book = xlsx(Data=[["time", "homes"], *([time, 0.5] for time in times())])
    with zipfile.ZipFile(io.BytesIO(book.data)) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    for _ in range(40):
        target = rng.choice(["xl/worksheets/sheet1.xml", rng.choice(list(entries))])
        file = io.BytesIO()
        with zipfile.ZipFile(file, "w") as archive:
            for name, data in entries.items():
                archive.writestr(name, mutate(data, rng) if name == target else data)
        read_every_way(replace(book, data=file.getvalue()), rng)


@pytest.mark.slow
def test_a_slip_outside_the_values_never_changes_them_unnoticed(seed=0):
    rng = random.Random(seed)
    rows = lines(times(48), [f"{hour}.5,7" for hour in range(48)], "time,load,other")
    clean = read(rows)
    for _ in range(400):
        line = rng.choice([1, 48, rng.randint(1, 48)])
        at = rng.randrange(len("2025-06-13 00:00:00"))
        slip = rng.choice(["", *'0123456789,.-:/ "#x\n'])
        row = rows[line][:at] + slip + rows[line][at + rng.randrange(2) :]
        with suppress(PLMPError):
            profiles = read(csv([*rows[:line], row, *rows[line + 1 :]]))
            same = np.array_equal(profiles.values["load"], clean.values["load"])
            assert profiles.notes or (same and profiles.start == clean.start), row
