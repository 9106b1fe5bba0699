import pytest


@pytest.fixture(autouse=True)
def drawn_and_closed():
    """Render each figure, since that is when Matplotlib finds faults, and check its labels."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield
    figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
    for figure in figures:
        figure.draw_without_rendering()
    pyplot.close("all")
    assert all(figure.axes[0].get_xlabel() for figure in figures)
