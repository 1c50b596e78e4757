"""The two benchmark problems that are written in numpy."""

import gzip
from functools import cache, partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alp_gym import check_model, compare, evaluate
from alp_gym.problems import Airline, Warehouse
from alp_gym.problems.base import Batched
from planners import DualALP

ROUTES = {(1, 0, 0): 10, (1, 0, 1): 40, (0, 2, 0): 20, (1, 2, 0): 45}
PERIODS = 12


def chances(period):
    return [0.4 - 0.03 * period, 0.02 * period, 0.3, 0.15]


def text(seats=(3, 2)):
    lines = ["# number of time periods", PERIODS, "", 2, f"1 0 {seats[0]}", f"0 2 {seats[1]}", 4]
    lines += ["{} {} {} {}.0".format(*key, fare) for key, fare in ROUTES.items()]
    for t in range(PERIODS):
        pairs = zip(ROUTES, chances(t), strict=True)
        lines.append("\t".join([str(t), *("[ {} {} {} ]\t{}".format(*k, p) for k, p in pairs)]))
    return "\n".join(map(str, lines))


@cache
def optimum(first, second, period=0):
    if period == PERIODS:
        return 0.0
    value = kept = optimum(first, second, period + 1)
    for ((origin, end, _), fare), chance in zip(ROUTES.items(), chances(period), strict=True):
        if min(left := (first - (origin == 1), second - (end == 2))) >= 0:
            value += chance * max(fare + optimum(*left, period + 1) - kept, 0)
    return value


@pytest.fixture
def read(tmp_path):
    def airline(content, name="airline.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return Airline(tmp_path / name)

    return airline


def test_the_optimum_lies_between_the_rule_and_the_bound_and_a_fit_finds_it(read):
    check_model(airline := read(text()))
    policies = {"fit": DualALP(rounds=2).fit(airline), **airline.rules, "none": lambda _: 0}
    fit, rule, none = compare(airline, policies, max_steps=2**17, precision=0).values()
    assert optimum(3, 2) <= airline.upper_bound < 1.03 * optimum(3, 2)
    assert 0.97 * optimum(3, 2) < rule.mean_return < optimum(3, 2) + rule.half_width
    assert fit.mean_return == pytest.approx(optimum(3, 2), abs=1.5 * fit.half_width)
    assert none.mean_return == 0


def test_with_one_leg_in_short_supply_the_bound_is_the_optimum(read):
    assert read(text((3, 12))).upper_bound == pytest.approx(optimum(3, 12), rel=1e-3)


def test_files_as_people_save_them(read):
    saved = ("\ufeff" + text().replace("\n", " \r\n") + "\r\n\r\n").encode()
    for other in (read(saved), read(gzip.compress(saved), "airline.txt.gz")):
        assert np.array_equal(other.chances, read(text()).chances)
        assert other.legs.tolist() == [[1, 0], [1, 0], [0, 1], [1, 1]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1 0 3\n", "1 0 three\n", "line 5: expected a flight"),
        ("1 0 3\n", "1 0 -3\n", "line 5: seats"),
        ("1 2 0 45", "1 3 0 45", "line 11: expected an itinerary on the flights"),
        ("\t0.4\t", "\t0.9\t", "line 12: expected chances whose sum"),
        ("\n12\n", "\n13\n", "at its end: expected period 12"),
        ("\n12\n", "\n11\n", "line 23: expected the end"),
    ],
)
def test_a_fault_in_a_file_is_named(read, old, new, cause):
    with pytest.raises(ValueError, match=f"airline.txt, {cause}"):
        read(text().replace(old, new))


@given(st.integers(1, 3), st.integers(0, 999))
def test_a_warehouse_ships_only_what_it_has(lead, seed):
    model, rng = Warehouse(means=(1e-9, 1e-9, 1e-9), lead_time=lead), np.random.default_rng(seed)
    states, orders = rng.integers(6, size=(20, 4 * lead)), rng.integers(4, size=(20, 4))
    after, loss = model.sample(states.copy(), orders, rng)
    gains = (after - states).reshape(20, 4, lead).sum(axis=2)
    shipped = np.minimum(orders[:, 1:].sum(axis=1), states[:, 0])
    assert after.min() >= 0 and (gains[:, 1:] <= orders[:, 1:]).all()
    assert (gains[:, 1:].sum(axis=1) == shipped).all() and (gains.sum(axis=1) == orders[:, 0]).all()
    assert loss == pytest.approx(0.5 * (states[:, 0] - shipped) + states[:, lead::lead].sum(axis=1))


def test_tuned_base_stocks_beat_their_neighbours():
    check_model(model := Warehouse(means=(1, 3), lead_time=1))

    def loss(change):
        rule = Batched(partial(model.orders, levels=model.base_stocks + change))
        return evaluate(model, rule, max_steps=2**16).average_loss

    tuned = evaluate(model, model.rules["tuned base stocks"], max_steps=2**16).average_loss
    assert tuned == loss(0) < min(map(loss, (-2, 2, [-3, 0, 0], [0, 0, -2])))
