"""The protocol of the measured records, on simulated files under their names."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import signal

from experiments import measured, peers, workers


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Runs the command on a lag whose second half is a tenth of its spread too high."""
    monkeypatch.setattr(workers, "use_threads", lambda count: None)
    u, noise = np.random.default_rng(1).normal(size=(2, 200, 1))
    y = signal.lfilter([0, 0.8], [1, -0.6], u, axis=0) + 0.01 * noise
    y[100:] += 0.1 * y[100:].std()
    (tmp_path / "corpus").mkdir()
    np.savez(tmp_path / "corpus" / "battery_a123.npz", u=u, y=y)
    np.savetxt(tmp_path / "heating_system.dat", np.c_[np.arange(200), u, y])

    def run(name, *options):
        result = CliRunner().invoke(measured.main, [str(tmp_path), name, "--jobs=1", *options])
        titles, _, cells = (line.strip("| ").split(" | ") for line in result.stdout.split("\n")[:3])
        return dict(zip(titles[1:], map(float, cells[1:]), strict=True))

    return run


@pytest.mark.parametrize(("name", "to_beat"), [("heating", 58.5), ("battery_a123", 0)])
def test_the_second_half_is_scored_against_the_best_peer_or_zero(table, name, to_beat):
    row = table(name)
    assert row["fit"] == pytest.approx(90, abs=0.5)
    assert row["lead"] == pytest.approx(row["fit"] - to_beat, abs=0.11)
    assert row["cover"] == 0


def test_peers_that_run_replace_the_stored_score(table, monkeypatch):
    monkeypatch.setattr(peers, "PEERS", {"TC 50": peers.PEERS["TC 50"], "idle": lambda u, y: 0 * u})
    row = table("heating", "--peers")
    assert row["best peer"] == row["TC 50"] > 80 > row["idle"]


def test_no_one_record_decides_the_mean_lead():
    rows = [
        {"lead": -300, "cover": 100, "seconds": 1},
        {"lead": -4, "cover": 70, "seconds": 2},
        {"lead": 9, "cover": 85, "seconds": 4},
    ]
    expected = "lead -5, lost by 5 1, worst -300, cover 85, cover under 80 1, seconds 7"
    assert measured.summary(rows) == expected


def test_a_missing_file_is_named_before_any_fit(tmp_path):
    result = CliRunner().invoke(measured.main, [str(tmp_path), "dryer"])
    assert result.exit_code == 2
    assert "lacks dryer.dat" in result.output
