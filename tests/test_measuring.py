"""The random networks, and the scripts that measure DualALP on them and on published ones."""

import importlib
from pathlib import Path

import pytest
from distributed import LocalCluster

from alp_gym import load_network
from alp_gym.models.protocol import count_states
from alp_gym.networks.model import NetworkModel


@pytest.fixture(scope="module")
def script():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[1] / "scripts")
        yield importlib.import_module


@pytest.fixture(scope="module")
def networks(script):
    return [script("random_networks").random_network(seed) for seed in range(24)]


def test_a_seed_gives_one_network_and_its_file_gives_it_back(script, networks, tmp_path):
    generator = script("random_networks")
    for seed in (0, 3, 16):
        (tmp_path / "n.json").write_text(generator.as_file(generator.random_network(seed)))
        assert load_network(tmp_path / "n.json") == networks[seed]


def test_the_random_networks_mix_every_key(script, networks):
    generator = script("random_networks")
    mixes = [frozenset(generator.keys_in(network)) for network in networks]
    assert frozenset.union(*mixes) >= set(generator.CHANCES) - {"free drops"}
    assert not frozenset.intersection(*mixes)
    assert {len(network.queues) for network in networks} == set(range(2, 8))


def test_the_random_networks_spread_over_their_loads_and_sizes(script, networks):
    loads = sorted(map(script("random_networks").load_of, networks))
    assert 0.6 <= loads[0] < 0.7 < 0.9 < loads[-1] <= 0.95
    models = list(map(NetworkModel, networks))
    states = sorted(map(count_states, models))
    assert 1_000 <= states[0] < 5_000 < 100_000 < states[-1] <= 200_000
    assert not any(model.may_deadlock for model in models)


def test_a_result_is_measured_once_and_never_by_two_at_a_time(script, tmp_path):
    kept, path = script("keeping").kept, tmp_path / "new" / "cell.json"
    with pytest.raises(ZeroDivisionError):
        kept(path, lambda: {"loss": 1 / 0})
    assert kept(path, lambda: {"other": kept(path, pytest.fail)}) == {"other": None}
    assert kept(path, pytest.fail) == {"other": None}


def test_a_cluster_measures_only_the_missing_results(script, tmp_path):
    keeping, done, missing = script("keeping"), tmp_path / "done.json", tmp_path / "missing.json"
    keeping.keep_all({done: lambda folder: {"here": folder == tmp_path}}, None)
    work = {done: pytest.fail, missing: lambda folder: {"here": folder == tmp_path}}
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster:
        keeping.keep_all(work, cluster.scheduler_address)
    assert [keeping.read(path) for path in work] == [{"here": True}, {"here": False}]


def test_the_published_cells_are_in_the_catalogue_and_have_their_horizon(script):
    published = script("published")
    assert len({load_network(name).name for name in published.LINES}) == 30
    for name, streams in (("reentrant-4", 2), ("re-reentrant-4-hyper", 1)):
        events = (streams + 12) * 9 / 140  # each class completes at the rate of one stream
        assert published.time_of_events(load_network(name), 1000) == pytest.approx(1000 / events)


def test_the_scheduled_networks_have_schedules_and_every_other_a_horizon(script):
    drawn = [script("random_schedules").scheduled_network(seed) for seed in range(4)]
    assert [horizon is None for _, horizon in drawn] == [True, False] * 2
    assert [len(network.queues) for network, _ in drawn] == [2, 2, 3, 3]
    assert all(NetworkModel(network).cycle_steps for network, _ in drawn)
    assert drawn[3] == script("random_schedules").scheduled_network(3)


@pytest.mark.long
def test_a_scheduled_gap_is_measured_and_shown(script, tmp_path):
    gaps = script("scheduled_gaps")
    one = gaps.measure(9, tmp_path)
    assert one["losses"]["dual"] == pytest.approx(one["optimum"]["average_loss"], rel=0.005)
    share = one["losses"]["dual"] / one["optimum"]["average_loss"] - 1
    assert f"| `DualALP` | 1 | {share:z.2%} |" in gaps.tables({9: one}, tmp_path / "a.csv")
    assert f",{share:z.2%}," in (tmp_path / "a.csv").read_text()


def test_a_table_of_data_has_a_figure_in_each_cell_and_the_plots_read_it(script, tmp_path):
    rows = [["`a`", "1.5 ± 0.2% (3.0%)"], ["b", "−2 (LBFS)"]]
    script("keeping").write_data(tmp_path / "a.csv", ["name", "gap"], rows)
    assert (tmp_path / "a.csv").read_text().splitlines() == [
        "name,gap,gap: half-width,gap: drop share,gap: which",
        "a,1.5%,0.2%,3.0%,",
        "b,-2,,,LBFS",
    ]
    plots = script("plot_results")
    assert plots.column("lost-sales", "gap").max() == 0.15 and len(plots.lines().axes) == 1
