from matplotlib.text import Text


def assert_legible(figure):
    """Every label lies within the figure, and none covers another."""
    assert figure.png().startswith(b"\x89PNG")
    labels = [*figure.texts, *(text for legend in figure.legends for text in legend.findobj(Text))]
    for axes in figure.axes:
        assert axes.has_data()
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            labels += [axis.label, *(tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high)]
    boxes = [(text, text.get_window_extent()) for text in labels if text.get_visible() and text.get_text()]
    for index, (text, box) in enumerate(boxes):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text
        assert not [(text, other) for other, its in boxes[:index] if box.overlaps(its)]
