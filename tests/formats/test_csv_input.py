import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridsolve.errors import InputError
from gridsolve.formats.csv_input import open_csv

CLEAN = "k,z\n1.5,0.9\n-1234.25,1.125\n"
NUMBERS = {"k": [1.5, -1234.25], "z": [0.9, 1.125]}


def read(folder, content, known=("k", "z")):
    path = folder / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_csv(path, known) as file:
        numbers = np.hstack([block.numbers for block in file.blocks()])
        return dict(zip(file.columns, numbers.tolist(), strict=True))


SAVED = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": 'k,z\n"1,5","0,9"\n"-1234,25","1,125"\n',
    "thousands": 'k,z\n1.5,0.9\n"-1,234.25",1.125\n',
    "german thousands": "k;z\n1,5;0,9\n-1.234,25;1,125\n",
    "french thousands": "k;z\n1,5;90 %\n−1\u202f234,25;1,125\n",
    "case and spaces": ' K , "Z"\n 1.5 , 0.9\n-1234.25,\xa01.125 \n',
    "empty rows": "\n,\nk,z\n\n1.5,0.9\n,,\n-1234.25,1.125,\n \n",
    "title": "sep=,\nPoints of k and z, by Müller\nk\n".encode("cp1252") + CLEAN.encode(),
    "extra columns": "id,z,,k,note\n# 1,0.9,,1.5,a\n#2,1.125,x,-1234.25\n",
    "comments": "k,z\n# low\n1.5,0.9\n# 7,7\n-1234.25,1.125\n",
    "joined files": "k,z\n1.5,0.9\n\ufeffk,z\n-1234.25,1.125\n",
    "write.table": '"k" "z"\n"1" 1.5 0.9\n"2" -1234.25 1.125\n',
    "write.table without quotes": "k\tz\n1\t1.5\t0.9\n2\t-1234.25\t1.125\n",
    "spaces and an identifier": 'The k and z\n"id" "k" "z"\n"a b" 1.5 0.9\n"c" -1234.25 1.125\n',
    "a total": "name,k,z\na,1.5,0.9\nb,-1234.25,1.125\nTotal,-1232.75,2.025\n",
    "code fence": f"```csv\n{CLEAN}```",
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "savetxt": "# k z\n1.5e0 9e-1\n-1234.25   1.125\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, form):
    assert read(tmp_path, SAVED[form]) == NUMBERS


def test_r_names_the_columns_of_a_matrix_with_dots(tmp_path):
    assert read(tmp_path, '"","k.1","k.2"\n"1",3,4\n', ("k1", "k2")) == {"k1": [3], "k2": [4]}


def test_a_long_file_keeps_its_labels_and_drops_its_total(tmp_path):
    labels = [f"{number:05}" for number in range(12_000)]
    (tmp_path / "p.csv").write_text("id,k\n" + "".join(f"{label},1\n" for label in labels) + "TOTAL,12000\n")
    with open_csv(tmp_path / "p.csv", ["k"]) as file:
        assert [label for block in file.blocks() for label in block.labels[0]] == labels
        assert file.totals == [12_002]


def test_one_column_may_have_decimal_commas(tmp_path):
    assert read(tmp_path, "k\n0,25\n1,125\n") == {"k": [0.25, 1.125]}


def test_names_that_differ_only_in_case_stay_apart(tmp_path):
    assert read(tmp_path, "K,k\n1,2\n", ("k", "K")) == {"K": [1], "k": [2]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"PK\x03\x04", "is a workbook"),
        (b"MATLAB 5.0 MAT-file", "is a MATLAB file"),
        (gzip.compress(b"X\n\x00\x00\x00\x03", mtime=0), "is an R data file"),
        (bytes(range(256)), "is a binary file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
        ("k,z\n1,5,0.9\n2,5,0.9\n", "line 2 has 3 cells"),
        ("k,z,K\n1,2,3\n", "two columns for `k`"),
        ("title\nk,z\n1,2\n\nnan,2\n", "line 5: `k` is 'nan'"),
        ("k,z\n#DIV/0!,2\n", "line 2: `k` is '#DIV/0!'"),
        ("k,z\n1\n", "line 2: `z` is empty"),
        ("k,z\n1,5,0,9\n", "line 2 has 4 cells, but the header has 2"),
        ('k,z\n"1,234",2\n', "may mean 1234"),
        ("k\tz\n1,234\t0.5\n", "may mean 1234"),
        ("k;z\n1.234;0,5\n", "may mean 1234"),
        ("k,z\n1.2.3,2\n", "`k` is '1.2.3'"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from([",.", ";,", "\t."]))
def test_numbers_keep_every_bit(tmp_path_factory, numbers, marks):
    lines = [f"k{marks[0]}z", *(f"{number!r}".replace(".", marks[1]) + f"{marks[0]}1" for number in numbers)]
    assert read(tmp_path_factory.getbasetemp(), "\n".join(lines))["k"] == numbers


@pytest.mark.parametrize("marks", [",.", ";,"])
def test_a_long_file_keeps_its_numbers_and_line_numbers_through_odd_rows(tmp_path, marks):
    numbers = np.random.default_rng(0).normal(size=20_000).tolist()
    lines = ["k,note", *(f'{number!r},"a"' for number in numbers)]
    lines[8192] = lines[8192].replace('"a"', '"across\n9.5,two blocks"')
    lines[13_000] += "\n\n# 7.5,a"
    text = "\n".join(lines).translate(str.maketrans(",.", marks))
    assert read(tmp_path, text) == {"k": numbers}
    with pytest.raises(InputError, match="line 20005: `k` is 'inf'"):
        read(tmp_path, f"{text}\ninf{marks[0]}a")
