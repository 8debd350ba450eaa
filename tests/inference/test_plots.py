import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from modac import DistributedGLM, combine
from modac.errors import OptionError, UnavailableError


@pytest.fixture
def model(data):
    data = data[(data.site != 1) | (data.g != "c")]
    data = data.assign(g=data.g.replace({"b": r"b costs $\oops$ " + "long " * 20}))
    yield DistributedGLM.from_formula("poisson ~ x + z + g", data, "poisson", partitions="site")
    pyplot.close("all")


def drawn(figure):
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), dpi=40)
    return figure.axes[0]


def test_coefficients(model):
    results = model.fit()
    ax = drawn(results.plot_coefficients(simultaneous="maxz"))
    together, singly = (np.array(lines.get_segments())[:, :, 0] for lines in ax.collections)
    assert_allclose(singly, results.conf_int()[1:])
    assert_allclose(together, results.simultaneous()[["lower", "upper"]])
    assert max(len(label.get_text()) for label in ax.get_yticklabels()) <= 50


def test_forest(model):
    densities = model.confidence_densities()
    ax = drawn(combine(densities).plot_forest("g[T.c]"))
    points = ax.collections[1].get_offsets().filled(np.nan)[:, 0]
    assert_allclose(points, [density.mean["g[T.c]"] for density in densities])
    assert [text.get_text() for text in ax.texts] == ["not identified"]
    assert ax.get_yticklabels()[-1].get_text() == "Combined"


def test_densities(model):
    results = model.fit(rounds=1)
    ax = drawn(results.plot_densities("x"))
    grid, height = ax.lines[-1].get_data()
    assert len(ax.lines) == 7
    assert_allclose(grid[height.argmax()], results.params["x"])
    assert_allclose(height.max(), 1 / (np.sqrt(2 * np.pi) * results.bse["x"]))


def test_ellipse_on_given_axes(model):
    results, (figure, ax) = model.fit(), pyplot.subplots()
    assert results.plot_ellipse("g", ax=ax) is figure
    assert_allclose(drawn(figure).lines[0].get_xydata(), results.conf_region("g").boundary())
    with pytest.raises(OptionError, match="exactly two"):
        results.plot_ellipse("x")


def test_cross_validation_curve(model):
    results = model.fit(rounds=1)
    alphas, deviance = drawn(results.plot_cv(3)).lines[0].get_data()
    assert alphas[np.argmin(deviance)] == results.partitions.alpha[3]
    with pytest.raises(UnavailableError, match="rounds=1"):
        model.fit().plot_cv()
    with pytest.raises(OptionError, match="Partition 9 has no curve"):
        results.plot_cv(9)
