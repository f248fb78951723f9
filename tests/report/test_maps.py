import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401 (registers the .rio accessor)
import xarray as xr
from matplotlib.contour import ContourSet
from pyproj import Transformer

from mlfusion import InputError
from mlfusion.report import plot_map, save_figure


@pytest.fixture
def result():
    prediction = xr.DataArray(
        np.arange(12.0).reshape(2, 2, 3),
        coords={
            "time": pd.date_range("2022-04-01", periods=2),
            "y": [6_080_150, 6_080_050],
            "x": [600_050, 600_150, 600_250],
        },
        attrs={"units": "mm"},
    )
    layers = {"lower": prediction / 2, "upper": 2 * prediction, "supported": prediction != 6}
    return xr.Dataset({"prediction": prediction, **layers}).rio.write_crs("EPSG:32755")


def test_panels_show_the_last_step_with_units_and_a_shared_scale(result):
    figure = plot_map(result, truth=result["prediction"] + 1, title="Rain")
    truth, prediction, width = (axes.collections[0] for axes in figure.axes)
    last = result["prediction"][-1]
    np.testing.assert_array_equal(truth.get_array(), last + 1)
    np.testing.assert_array_equal(prediction.get_array(), last)
    np.testing.assert_array_equal(width.get_array(), 1.5 * last)
    assert truth.get_clim() == prediction.get_clim() == (6, 12)
    assert width.colorbar.ax.get_ylabel() == "mm"
    assert figure.get_suptitle() == "Rain, 2022-04-02 (the last of 2 steps)"
    assert figure.canvas.manager is None  # pyplot would have given it one


def test_only_unsupported_cells_are_hatched(result):
    (hatching,) = (c for c in plot_map(result).axes[0].collections if isinstance(c, ContourSet))
    box = hatching.get_paths()[0].get_extents()
    np.testing.assert_allclose(box.extents, [600_000, 6_080_100, 600_100, 6_080_200], rtol=1e-12)
    assert not plot_map(result.isel(time=0)).legends


def test_sensors_are_moved_into_the_crs_of_the_map(result):
    x, y = Transformer.from_crs(32755, 4326, always_xy=True).transform(600_150, 6_080_050)
    figure = plot_map(result, pd.DataFrame({"x": [x, x], "y": [y, y]}), crs="EPSG:4326")
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), [[600_150, 6_080_050]])


@pytest.mark.parametrize(
    "change",
    [lambda r: r.isel(x=[0], y=[0]), lambda r: r.where(False), lambda r: xr.zeros_like(r)],
    ids=["one cell", "all missing", "all zero"],
)
def test_degenerate_maps_and_dollar_signs_are_drawn(result, change, tmp_path):
    save_figure(plot_map(change(result), title=r"$\cost$"), tmp_path / "map.png")
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_drawing_leaves_the_earlier_file_whole(result, tmp_path):
    path = tmp_path / "map.svg"
    path.write_text("earlier")
    figure = plot_map(result)
    figure.text(0, 0, r"$\nonsense$")
    with pytest.raises(ValueError, match="nonsense"):
        save_figure(figure, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_bad_input_is_refused(result):
    with pytest.raises(InputError, match="no upper"):
        plot_map(result.drop_vars("upper"))
    with pytest.raises(InputError, match="time step"):
        plot_map(result, truth=result["prediction"][:1])
