import pytest

from gridsolve.errors import InputError
from gridsolve.formats.toml import literal, read_toml, split_values


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("true", True),
        ("False", False),
        ("3", 3),
        (".5", 0.5),
        ("1e-3", 0.001),
        ("[0.1, 0.2]", [0.1, 0.2]),
        ("[[1, .5], [.5, 1]]", [[1, 0.5], [0.5, 1]]),
        ("sparse", "sparse"),
        ('"3"', "3"),
        ("2020-01-01", "2020-01-01"),
        ("1\nother = 2", "1\nother = 2"),
    ],
)
def test_a_value_is_a_literal_or_a_bare_word(text, value):
    assert literal(text) == value and type(literal(text)) is type(value)


def test_values_are_split_outside_brackets_and_quotes():
    assert split_values('1,[2,[3,4]],"a,b"') == ["1", "[2,[3,4]]", '"a,b"']


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_encoding_reads_alike(tmp_path, encoding):
    (tmp_path / "run.toml").write_bytes("# Müller\r\n a = 1\r\n".encode(encoding))
    assert read_toml(tmp_path / "run.toml") == {"a": 1}


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("beta = 0,95", "decimal point"),
        ("model = growth", "in quotes"),
        ("model = “growth”", "straight quotes"),
        ('model = "C:\\Users\\m.py"', "forward slashes"),
        ("howard = True", "lower case"),
        ("My run", "starts with #"),
    ],
)
def test_a_mistake_gets_its_line_and_its_fix(tmp_path, line, fix):
    (tmp_path / "run.toml").write_text(f"a = 1\n{line}\n", "utf-8")
    with pytest.raises(InputError, match=f"line 2: .*{fix}"):
        read_toml(tmp_path / "run.toml")


@pytest.mark.parametrize("line", ["howard = true", "[settings]"])
def test_a_repeated_line_gets_no_advice_on_its_spelling(tmp_path, line):
    (tmp_path / "run.toml").write_text(f"{line}\n{line}\n", "utf-8")
    with pytest.raises(InputError, match=r"line 2: [^.]*\.\n"):
        read_toml(tmp_path / "run.toml")


@pytest.mark.parametrize("value", ["[" * 5000 + "]" * 5000, "[" * 60 + "]" * 60, "{" + "a." * 2000 + "a = 1}"], ids=len)
def test_deep_nesting_is_refused_in_one_line(tmp_path, value):
    (tmp_path / "run.toml").write_text(f"x = {value}")
    for attempt in (lambda: read_toml(tmp_path / "run.toml"), lambda: literal(value)):
        with pytest.raises(InputError, match=r"^.*nested more than 50 deep.*$"):
            attempt()
