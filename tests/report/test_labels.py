import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch6dma.presentation.labels import shortened
from torch6dma.report.style import paper_style


def test_long_labels_keep_what_tells_them_apart():
    assert shortened(["Rooftop-North-Building-A", "Rooftop-North-Building-B", "AP1"]) == [
        "Rooftop-…uilding-A",
        "Rooftop-…uilding-B",
        "AP1",
    ]


@given(st.lists(st.text("ab", max_size=3), unique=True, max_size=6), st.integers(0, 30), st.integers(0, 30))
def test_distinct_labels_stay_distinct(middles, before, after):
    assert len(set(shortened(["x" * before + middle + "y" * after for middle in middles]))) == len(middles)


def test_a_missing_font_is_named():
    with pytest.warns(UserWarning, match="no font for the letters .* \\(TANGSA\\)"), paper_style("AP \U00016a70"):
        pass
