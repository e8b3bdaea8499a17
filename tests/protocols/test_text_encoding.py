import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import DecodeError
from protocols.names import made_unique
from protocols.text_encoding import decode_text, guess_code_page

NAMES = [
    ("cp1252", "Subestação São João,Tensão fase A"),
    ("cp1252", "Umspannwerk Süd,Strom L1"),
    ("cp1252", "Poste de Créteil,Intensité"),
    ("cp1252", "Angle,°"),
    ("cp1250", "Stacja Łódź,Prąd fazy L1,Napięcie"),
    ("cp1250", "Rozvodna Řeporyje,Napětí"),
    ("cp1251", "ПС Северная,Ток фазы А,кВ"),
    ("cp1251", "Iа,Iв,Iс,Uа,А,В"),
    ("cp866", "ПС Северная,Ток фазы А,кВ"),
    ("gb18030", "城东变电站,A相电流,母线电压"),
    ("gb18030", "保护动作,跳闸"),
    ("cp932", "東京変電所,A相電流,母線電圧"),
    ("cp949", "서울변전소,A상 전류,모선 전압"),
    ("cp950", "台北變電站,A相電流,母線電壓"),
]


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_in_any_form_with_any_line_ends_is_the_same_text(encoding, mark):
    data = f"{mark}name = 'Süd'\r\nb\rc\n".encode(encoding)
    assert (decode_text(data), guess_code_page(data)) == ("name = 'Süd'\nb\nc\n", None)


@pytest.mark.parametrize(("page", "names"), NAMES)
def test_a_few_names_show_their_code_page(page, names):
    assert guess_code_page(f"1,{names},,A\r\n".encode(page)) == page


@pytest.mark.parametrize("page", ["gb18030", "utf-8"])
def test_a_name_cut_inside_a_character_spoils_no_other(page):
    data = "母线电压,线路电流".encode(page)[:-1] + b",A"
    assert decode_text(data, guess_code_page(data), lenient=True) == "母线电压,线路电\ufffd,A"


@pytest.mark.parametrize(
    ("data", "encoding", "words"),
    [
        (b"a\nS\xfcd", None, "line 2 is not UTF-8"),
        (b"a", "klingon", "not a text encoding"),
        (b"a", "hex", "not a text encoding"),
        (bytes(range(8)), None, "binary data"),
    ],
)
def test_refusals_name_their_cause(data, encoding, words):
    with pytest.raises(DecodeError, match=words):
        decode_text(data, encoding)


@given(st.lists(st.sampled_from(["a", "b", "a (2)", "a (3)", "a (2) (2)"])))
def test_names_become_unique_and_each_first_use_stays(names):
    unique = made_unique(names)
    assert len(set(unique)) == len(names)
    assert all(unique[names.index(name)] == name for name in names)
