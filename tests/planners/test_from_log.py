"""From a log to a checked network."""

import datetime
import gzip
import random
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from alp_gym import load_network
from alp_gym.logs import cells
from alp_gym.logs.records import Layout, read_visits
from alp_gym.networks.schedules import values_at
from alp_gym.support.checks import TooLargeError
from planners import studies
from tests.logs import MONDAY, as_csv, simulated_calls, stamp

COLUMNS = {
    "queue": "skill",
    "server": "agent",
    "arrived": "offered",
    "began": "answered",
    "ended": "ended",
}
HOURS = range(8, 18)
DEMAND = {"sales": {h: 90 if h < 12 else 60 for h in HOURS}, "help": dict.fromkeys(HOURS, 50)}
POOLS = {
    "seller": ({h: 4 if h < 12 else 2 for h in HOURS}, {"sales": 180}),
    "helper": (dict.fromkeys(HOURS, 5), {"sales": 240, "help": 300}),
}


def patient(rng):
    return rng.expovariate(1 / 240)


def learned(rows, folder, **settings):
    (folder / "calls.csv").write_text(as_csv(rows))
    return studies.from_log(folder / "calls.csv", target_wait="20 s", **COLUMNS, **settings)


def test_it_recovers_a_centre_and_trusts_it(tmp_path):
    found = learned(simulated_calls(60, DEMAND, POOLS, patient, order=["help", "sales"]), tmp_path)
    network, (helpers, sellers) = (
        found.network,
        sorted(found.network.servers, key=lambda s: -len(s.serves)),
    )
    means = [
        3600 / rate
        for rate in (sellers.serves["sales"], helpers.serves["sales"], helpers.serves["help"])
    ]
    assert means == pytest.approx([180, 240, 300], rel=0.02) and len(sellers.serves) == 1
    assert [3600 * queue.patience for queue in network.queues] == pytest.approx([240] * 2, rel=0.1)
    times = np.array([3.1, 8.6, 11.1, 13.1, 17.6])
    assert values_at(sellers.count, times).tolist() == [0, 4, 4, 2, 2]
    assert values_at(helpers.count, times).tolist() == [0, 5, 5, 5, 5]
    assert values_at(network.queues[0].arrival, times) == pytest.approx(
        [0, 90, 90, 60, 60], rel=0.1
    )
    assert network.rules["as in the log"][0].order == ("help", "sales") and not network.busyness_cv
    abandons = found.figures()["share that abandons"]
    assert abandons.model == pytest.approx(abandons.log, rel=0.1) and abandons.log > 0.05
    assert found.figures()["jobs a day"].log_half_width < 3 * (1220 / 15) ** 0.5  # Poisson's law
    assert found.trusted and found.days == (45, 15) and "agrees" in found.summary
    found.save(tmp_path / "calls.yaml")
    assert load_network(tmp_path / "calls.yaml") == network


def test_it_finds_days_that_vary_a_shape_of_patience_and_first_come(tmp_path):
    rows = simulated_calls(60, DEMAND, POOLS, lambda rng: rng.gammavariate(3, 40), busyness=0.15)
    network = learned(rows, tmp_path, hold_out=0).network
    assert network.busyness_cv == pytest.approx(0.15, abs=0.04)
    assert 3600 * network.queues[0].patience == pytest.approx(120, rel=0.1)
    assert network.queues[0].patience_distribution == {
        "kind": "gamma",
        "cv": pytest.approx(3**-0.5, rel=0.1),
    }
    assert network.rules["as in the log"][0].by == "wait"


def test_it_distrusts_a_model_whose_last_days_were_otherwise(tmp_path):
    fewer = POOLS | {"helper": (dict.fromkeys(HOURS, 3), POOLS["helper"][1])}
    rows = simulated_calls(12, DEMAND, POOLS, patient)
    later = simulated_calls(16, DEMAND, fewer, patient, seed=1)
    found = learned(rows + [row for row in later if row[2] > 12 * 86_400], tmp_path)
    assert not found.trusted and found.summary.startswith("Do not trust this model")
    assert "share that abandons" in found.summary
    found.save(tmp_path / "calls.yaml")
    assert (tmp_path / "calls.yaml").read_text().startswith("# Do not trust")


def test_the_steps_of_cases_give_routes(tmp_path):
    rng, lines, time = random.Random(0), [], 0.0
    for case in range(3000):
        now, step = (time := time + rng.expovariate(1 / 900)), "ask"
        while step:
            ends = now + rng.expovariate(1 / {"ask": 300, "check": 600, "pay": 120}[step])
            lines.append(f"c{case},{step},{stamp(now)},{stamp(ends)}\n")
            now, step = (
                ends + 1,
                {"ask": "check", "check": "ask" if rng.random() < 0.25 else "pay"}.get(step),
            )
    rng.shuffle(lines)
    (tmp_path / "cases.csv").write_text("id,what,from,to\n" + "".join(lines))
    found = studies.from_log(
        tmp_path / "cases.csv", case="id", queue="what", began="from", ended="to"
    )
    queues = {queue.name: queue for queue in found.network.queues}
    assert (
        queues["ask"].next == {"check": 1} and not queues["pay"].next and not queues["pay"].arrival
    )
    assert queues["check"].next == pytest.approx({"ask": 0.25, "pay": 0.75}, abs=0.03)
    assert 3600 / found.network.servers[0].serves["check"] == pytest.approx(600, rel=0.06)


NIGHT = dict.fromkeys((22, 23, 0, 11, 12, 13), 6)
ROWS = simulated_calls(
    14,
    {"é NA": NIGHT, "NA": NIGHT},
    {"p": (dict.fromkeys(range(24), 2), {"é NA": 500, "NA": 500})},
    patient,
)
CLEAN = as_csv(ROWS)


def in_form(form):
    return as_csv(ROWS, lambda time: stamp(time, form))


def with_date_column():
    lines = [
        f"{stamp(row[2], '%y%m%d')},{line}"
        for row, line in zip(ROWS, in_form("%H:%M:%S").splitlines(True)[1:], strict=True)
    ]
    return "day," + CLEAN.splitlines(True)[0] + "".join(lines)


def serial(time):
    return "" if time is None else f"{45719 + int(time) / 86_400:.9f}".replace(".", ",")


SAVED = {
    "a mark and DOS lines": ("\ufeff" + CLEAN.replace("\n", "\r\n")).encode(),
    "old Mac lines": CLEAN.replace("\n", "\r").encode(),
    "UTF-16 with tabs": as_csv(ROWS, separator="\t").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "a declared separator": (
        "sep=;\n" + as_csv(ROWS, lambda t: stamp(t, "%d.%m.%Y %H:%M:%S"), ";")
    ).encode(),
    "a title and totals": f"Calls, March\n\n{CLEAN},,,,\n\nTotal,,,,\n".encode(),
    "a header on each page": CLEAN.replace("\nNA,", f"\n{CLEAN.splitlines()[0]}\nNA,", 3).encode(),
    "spaces and quotes": as_csv(ROWS, lambda t: f'"{stamp(t)} "', ", ")
    .replace("offered", "Offered ")
    .encode(),
    "American": in_form("%m/%d/%Y %I:%M:%S %p").encode(),
    "British": in_form("%d/%m/%y %H:%M:%S").encode(),
    "a month's name": in_form("%d-%b-%Y %H:%M:%S").encode(),
    "ISO with a fraction": in_form("%Y-%m-%dT%H:%M:%S.000").encode(),
    "serial numbers": as_csv(ROWS, serial, ";").encode(),
    "NULL": as_csv(ROWS, lambda t: stamp(t) or "NULL").encode(),
}


def read(folder, content, name="log.csv", **layout):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_visits(folder / name, Layout(**COLUMNS | layout))


def assert_as_simulated(visits):
    start = (MONDAY - datetime.datetime(1970, 1, 1)).total_seconds()
    truth = np.floor(np.array([row[2:] for row in ROWS], float)) + start
    local = np.column_stack([visits.arrived, visits.began, visits.ended]) + visits.ahead[:, None]
    np.testing.assert_allclose(local, truth, rtol=0, atol=1e-3)
    assert [visits.queues[k] for k in visits.queue] == [row[0] for row in ROWS]


@pytest.mark.parametrize("form", SAVED)
def test_a_log_as_people_save_it(form, tmp_path):
    assert_as_simulated(read(tmp_path, SAVED[form]))


def test_gzip_a_date_column_zones_and_a_workbook(tmp_path):
    assert any(row[2] // 86_400 < row[4] // 86_400 for row in ROWS)  # some pass midnight
    assert_as_simulated(read(tmp_path, gzip.compress(CLEAN.encode()), "log.csv.gz"))
    assert_as_simulated(read(tmp_path, with_date_column(), date="day", dates="year first"))
    assert_as_simulated(read(tmp_path, in_form("%Y-%m-%dT%H:%M:%S+01:00")))
    utc = as_csv(ROWS, lambda t: stamp(t and int(t) - 3600, "%Y-%m-%dT%H:%M:%SZ"))
    assert_as_simulated(read(tmp_path, utc, zone="Europe/Paris"))
    assert "in UTC" in read(tmp_path, utc).notes[0]
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    (sheet := book.create_sheet("calls")).append(CLEAN.splitlines()[0].split(","))
    for row in ROWS:
        sheet.append(
            [*row[:2], *(t and MONDAY + datetime.timedelta(seconds=int(t)) for t in row[2:])]
        )
    book.save(tmp_path / "log.xlsx")
    assert_as_simulated(read_visits(tmp_path / "log.xlsx", Layout(**COLUMNS)))


HEAD = "skill,agent,offered,answered,ended\n"


@pytest.mark.parametrize("typed", ["SALES", "Ｓａｌｅｓ", "Sales\0"])
def test_a_name_that_is_typed_in_another_case_is_the_same_queue(typed, tmp_path):
    times = ",2025-03-03 09:00:00,2025-03-03 09:01:00,2025-03-03 09:05:00\n"
    visits = read(tmp_path, f"{HEAD}Sales,Al{times}{typed},al{times}")
    assert (visits.queues, visits.servers, visits.queue.tolist()) == (["Sales"], ["Al"], [0, 0])
    assert any("letter case" in note for note in visits.notes)


def test_a_call_across_the_change_of_the_clocks_keeps_its_length(tmp_path):
    row = "a,b,2025-03-30 01:58:00,2025-03-30 01:59:00,2025-03-30 03:01:00\n"
    visits = read(tmp_path, HEAD + row, zone="Europe/Paris")
    assert (visits.ended - visits.began).tolist() == [120]


def test_rows_that_cannot_be_are_counted_by_their_reason(tmp_path):
    day = "2025-03-04 "
    wrong = f"a,b,{day}9:00:09,{day}9:00:01,{day}9:02:00\n"
    wrong += f",b,{day}9:00:09,,{day}9:02:00\na,b,{day}9:00:09,,\n"
    visits = read(tmp_path, CLEAN + wrong)
    assert visits.left_out == {"begin before they arrive": 1, "have no queue": 1, "have no end": 1}
    assert visits.rows == len(ROWS) + 3 == len(visits.queue) + 3


def one(cell):
    return f"{HEAD}a,b,{cell},{cell},{cell}\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("offered", "offerd"), "no column 'offered' .did you mean 'offerd'"),
        (CLEAN.replace("agent", "ended"), "several columns are named 'ended'"),
        (one("03/04/2025 9:00:01"), "could be 03 April 2025 or 04 March 2025"),
        (one("########"), "row 2, column 'offered': expected a time"),
        (one("02:47.0"), "has cut off its hour"),
        (one("9:00:01"), "a time and no date"),
        (one("2025-03-04"), "no times of day"),
        (one("2025-03-04 9:00:01 CET"), "a zone is written as"),
        (
            CLEAN + "a,b,c,2025-03-04 9:00:01,,2025-03-04 9:00:05\n",
            f"row {len(ROWS) + 2}: it has more cells",
        ),
        (CLEAN + "a,b,2025-03-04 9:00:01Z,,2025-03-04 9:00:05Z\n", "some times have a zone"),
        (CLEAN + "1.23457E+15,b,2025-03-04 9:00:01,,2025-03-04 9:00:05\n", "rounded a long number"),
        (as_csv(ROWS, lambda t: stamp(t) or "2025-03-04 00:00:00"), "at midnight exactly"),
        (CLEAN.replace("answered,ended", "ended,answered"), "are the columns named rightly"),
        (HEAD, "no row below its header"),
        ("", "it is empty"),
    ],
    ids=lambda value: value[:24],
)
def test_what_could_be_misread_is_refused(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_lost_seconds_are_noted_and_limits_hold(tmp_path, monkeypatch):
    assert "whole minutes" in " ".join(read(tmp_path, in_form("%Y-%m-%d %H:%M")).notes)
    with pytest.raises(ValueError, match="damaged or cut short"):
        read(tmp_path, gzip.compress(CLEAN.encode())[:-99], "log.csv.gz")
    monkeypatch.setattr(cells, "MAX_ROWS", 100)
    with pytest.raises(TooLargeError, match="at most 100 rows"):
        read(tmp_path, CLEAN)


def test_a_name_stays_text_in_the_file_and_the_page(run):
    name = "=<b>no: #1</b>\n- x"
    Path("log.csv").write_text(CLEAN.replace("é NA", f'"{name}"'), encoding="utf-8")
    columns = " ".join(f"--{key} {column}" for key, column in COLUMNS.items())
    status, out, _ = run(f"from-log log.csv {columns} -o log.yaml --report log.html")
    assert status == 0 and f"Of {len(ROWS):,} rows, none was left out" in out
    assert {queue.name for queue in load_network("log.yaml").queues} == {name, "NA"}
    page = Path("log.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;no" in page and "<b>" not in page
    assert (
        "--period: expected 1 day or 1 week" in run(f'from-log log.csv {columns} --period "2 h"')[2]
    )
