import json

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(autouse=True)
def readings(network, tmp_path):
    X, y = network(n_sensors=12, n_days=8)
    proxy = 50 + 10 * y + np.random.default_rng(0).normal(size=len(y))
    # The proxy also reaches three places without a sensor.
    table = X.drop(columns="clay").assign(value=y.where(X["sensor"] < "s009"), proxy=proxy)
    table.to_csv(tmp_path / "sensors.csv", index=False)
    X[["time", "x", "y"]][table["value"].isna()].to_csv(tmp_path / "at.csv", index=False)
    X[["x", "y"]][:3].to_csv(tmp_path / "sites.csv", index=False)
    return y[table["value"].isna()].to_numpy()


def test_fuse_follows_what_observes_the_field(run, readings):
    errors = []
    for flag in ("--observes proxy", "--ignore proxy"):
        assert run(f"fuse sensors.csv --model latent {flag} --at at.csv --out out.csv")[0] == 0
        errors.append(np.abs(pd.read_csv("out.csv")["prediction"] - readings).mean())
    assert errors[0] < 0.7 * errors[1]


def test_validate_gives_it_only_to_the_models_that_take_it(run, tmp_path):
    line = "validate sensors.csv --model latent --model idw --observes proxy --folds 2 --out check"
    assert run(line)[0] == 0
    assert {"latent", "idw"} <= set(json.loads((tmp_path / "check/scores.json").read_text()))


def test_forecast_gives_it_to_the_map(run):
    code, _, said = run(
        "forecast sensors.csv --model latent --observes no --at sites.csv --out o.csv"
    )
    assert code == 2
    assert "'no' is said to observe" in " ".join(said.split())


@pytest.mark.parametrize("command", ["fuse --at at.csv", "forecast --at at.csv", "validate"])
def test_other_models_refuse_it(run, command):
    code, _, said = run(f"{command} sensors.csv --model idw --observes proxy --out out.csv")
    assert code == 2
    assert "no setting 'observes'" in " ".join(said.split())
