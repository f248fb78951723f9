"""Named columns and chosen rows, from a fit to the predictions from newer files."""

import pandas as pd


def test_a_saved_model_reads_newer_files_as_its_fit_did(run):
    rows = [
        (f"S{site}", f"2024-01-0{day}", 1000 * site, 700 * (site % 3), name, level * day, 1)
        for site in range(8)
        for day in range(1, 6)
        for name, level in (("pm25", 1), ("o3", 100))
    ]
    table = pd.DataFrame(rows, columns=["Ort", "Tag", "RW", "HW", "parameter", "value", "a_qc"])
    table.to_csv("air.csv", index=False)
    table.drop(columns="a_qc").to_csv("newer.csv", index=False)
    pd.DataFrame({"RW": [2500], "HW": [500]}).to_csv("at.csv", index=False)
    columns = "--sensor-column Ort --time-column Tag --x-column RW --y-column HW"
    chosen = "--where parameter=pm25 --ignore '*_qc' --period /2024-01-03"
    assert run(f"fit air.csv {columns} {chosen} --model idw --crs metres --out air.mlf")[0] == 0
    for newer, right in (("", 3), ("newer.csv", 5)):
        assert run(f"predict air.mlf {newer} --at at.csv --out {right}.csv")[0] == 0
        assert pd.read_csv(f"{right}.csv")["prediction"].round(6).tolist() == [right]


def test_a_repeated_value_is_refused(run):
    code, _, said = run("inspect air.csv --value rain --value heat")
    assert code == 2
    assert "--value is given more than once" in said
