"""Reading a figure's labels and lines as they are drawn."""

from itertools import combinations
from unittest.mock import patch

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import same_color
from matplotlib.text import Text


def drawn_labels(figure):
    """Each text that a drawing shows, with its box in pixels."""
    texts = {}
    with patch.object(Text, "draw", lambda text, renderer: texts.setdefault(text)):
        figure.draw_without_rendering()
    shown = [text for text in texts if text.get_visible() and text.get_text()]
    return [(text.get_text(), text.get_window_extent()) for text in shown]


def assert_readable(figure):
    """No label is clipped, and no two overlap."""
    labels, page = drawn_labels(figure), figure.bbox.padded(0.5)
    assert len(labels) >= 4
    for text, box in labels:
        assert page.contains(*box.min) and page.contains(*box.max), f"{text!r} is clipped"
    for (one, box), (other, other_box) in combinations(labels, 2):
        assert not box.padded(-0.5).overlaps(other_box), f"{one!r} overlaps {other!r}"


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def stairs(axes, colour):
    """[line, column] The heights of the solid or dashed staircases of one colour."""
    lines = [each for each in axes.collections if isinstance(each, LineCollection)]
    (found,) = [each for each in lines if same_color(each.get_color()[0], colour)]
    return np.array(found.get_segments())[:, ::2, 1]
