from hypothesis import given, settings
from hypothesis import strategies as st

from distcar.report.lettering import fit_text, text_width


@settings(derandomize=True, deadline=None)
@given(st.text(max_size=300), st.floats(60, 900), st.booleans())
def test_a_label_is_cut_only_if_need_be_and_then_fits(text, room, bold):
    fitted = fit_text(text, room, bold=bold)
    assert text_width(fitted, bold=bold) <= room
    assert (fitted == text) == (text_width(text, bold=bold) <= room)
    assert (fitted[:1], fitted[-1:]) == (text[:1], text[-1:])
