import io

import numpy as np
from matplotlib.image import imread

from simlab.aggregators.figures.canvas import draw, rendered


def test_the_png_holds_what_matplotlib_would_save():
    figure = draw([("A title", lambda axes: axes.plot([0, 1, 3], label="a line"))])
    png, theirs = rendered(figure)[1], io.BytesIO()
    figure.savefig(theirs, format="png", dpi=140)
    assert np.array_equal(imread(io.BytesIO(png)), imread(io.BytesIO(theirs.getvalue())))
