from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.config import load_settings
from service.errors import UserError

TEXT = """\
estimator = "lu:k=8"
rate = 25
nominal = 50

[http]
port = 8080

[[streams]]
id = "Süd"
idcode = 7

[streams.channels.Ia]
kind = "current"
phase = "B"
"""


@pytest.fixture
def load(tmp_path):
    def load(text=TEXT, flags=None, encoding="utf-8", **environment):
        path = tmp_path / "svpmu.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return load_settings(path, flags, environment)

    return load


def test_variables_beat_the_file_and_flags_beat_variables(load):
    variables = {"SVPMU_RATE": "10", "SVPMU_HTTP_PORT": "1", "SVPMU_COMPARE": "dft KANG"}
    settings = load(flags={"http.port": 2, "rate": None}, **variables)
    assert (settings.nominal, settings.rate, settings.http.port) == (50, 10, 2)
    assert settings.compare == ("dft", "kang")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_as_windows_saves_it_gives_the_same_settings(load, encoding):
    assert load(TEXT.replace("\n", "\r\n"), encoding=encoding) == load()


def test_keys_and_names_may_have_any_letter_case(load):
    text = TEXT
    for word in ("estimator", "lu:k", "http", "port", "streams", "idcode", "channels", "current"):
        text = text.replace(word, word.upper())
    assert load(text.replace('"B"', '"b"')) == load()


def test_paths_count_from_the_files_folder(load, tmp_path):
    assert load('scl = "bay.scd"').scl == tmp_path / "bay.scd"
    assert load("", {"scl": Path("bay.scd")}).scl == Path("bay.scd")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("estimater = 'dft'", "estimater: unknown key; did you mean estimator?"),
        ("[c37]\nprot = 1", "c37.prot: unknown key; did you mean port?"),
        (TEXT + "sclae = 2", "streams[1].channels.Ia.sclae: unknown key; did you mean scale?"),
        ("estimator = 'dtf'", "estimator: unknown estimator 'dtf'"),
        ("nominal = 55", "nominal: it should be 50 or 60"),
        ("rate = 0", "rate: give a whole number"),
        ("speed = nan", "speed: it should be a finite number"),
        ("broker = 'localhost'", "broker: write a broker as mqtt://HOST:PORT"),
        ("[streams]\nid = 'a'", "double brackets"),
        ("[[streams]]\nidcode = 2", "streams[1].id: this key is required"),
        ("[[streams]]\nid = 'a'\n[[streams]]\nid = 'a'", "the stream 'a' is given twice"),
        ("[[streams]]\nid = 'a'\nidcode = 1", "the IDCODE 1 is given twice"),
        ("rate = 1\nRate = 2", "the key 'rate' is given twice"),
        ("estimator = “dft”", "curly quotes"),
        ("version = 2", "version: it should be 1"),
        ("a = " + "[" * 100_000, "nested too deeply"),
        ("# Süd".encode("cp1252"), "save it as UTF-8"),
        pytest.param(" " * (5 << 20), "past the limit", id="huge"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_is_named_with_its_file_and_key(load, text, message):
    with pytest.raises(UserError) as refusal:
        load(text)
    assert message in str(refusal.value)
    assert "svpmu.toml" in str(refusal.value)


def test_a_mistake_in_a_variable_or_flag_is_named_after_it(load):
    with pytest.raises(UserError, match=r"^SVPMU_HTTP_PROT: unknown key"):
        load(SVPMU_HTTP_PROT="1")
    with pytest.raises(UserError, match=r"^--c37-port: "):
        load(flags={"c37.port": 70_000})


def test_no_message_and_no_repr_shows_a_secret(load):
    assert "hunter2" not in repr(load(SVPMU_MQTT_USERNAME="a", SVPMU_MQTT_PASSWORD="hunter2"))
    for variables in ({"SVPMU_BROKER": "mqtt://a:hunter2@b"}, {"SVPMU_MQTT_PASSWORD": "hunter2"}):
        with pytest.raises(UserError) as refusal:
            load(**variables)
        assert "hunter2" not in str(refusal.value)


_VALUES = [
    "1",
    "-1",
    "1e400",
    "true",
    "''",
    "'\\u0000'",
    '"\\u0000"',
    "[]",
    "[{}]",
    "{a=1}",
    "1979-05-27",
]


@given(st.integers(0, TEXT.count("\n") - 1), st.sampled_from(_VALUES))
def test_any_value_for_any_key_is_taken_or_refused_clearly(tmp_path_factory, line, value):
    lines = TEXT.splitlines()
    lines[line] = f"{lines[line].partition(' =')[0].strip('[]') or 'pcap'} = {value}"
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text("\n".join(lines), encoding="utf-8")
    try:
        assert load_settings(path, {}, {}).max_streams == 256
    except UserError as refusal:
        assert str(refusal).startswith(str(path))


def test_a_mistake_in_the_recorders_folder_names_its_flag():
    with pytest.raises(UserError, match=r"^--record: "):
        load_settings(None, {"recorder.folder": 7})
