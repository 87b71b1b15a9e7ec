import errno
import io

import numpy as np
import pyarrow as pa
import pytest

from gridsolve.formats.files import write_file
from gridsolve.formats.record import DamagedRecord, Record

RECORD = Record(
    {"t": 2, "name": "é", "bounds": [0.1, float("inf")]},
    {"x": np.arange(12.0).reshape(3, 4).T, "i": np.array(7), "none": np.zeros((0, 3), np.uint8)},
)


@pytest.mark.parametrize("record", [RECORD, Record()])
def test_round_trip(record):
    copy = Record.decode(record.encode())
    assert copy.meta == record.meta
    assert copy.digest == record.digest
    for name, array in record.arrays.items():
        np.testing.assert_array_equal(copy.arrays[name], array, strict=True)


def test_any_arrow_reader_opens_it():
    assert pa.ipc.open_file(RECORD.encode()).read_all()["i"].to_pylist() == [[7]]


def test_no_flipped_bit_or_cut_changes_the_content_unnoticed():
    data = RECORD.encode()
    caught = 0
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]):
            try:
                assert Record.decode(damaged).digest == RECORD.digest
            except DamagedRecord:
                caught += 1
    assert caught > 1.3 * len(data)


def test_a_record_goes_straight_to_a_file(tmp_path):
    write_file(tmp_path / "record.arrow", RECORD.write)
    assert (tmp_path / "record.arrow").read_bytes() == RECORD.encode()


def test_a_full_disk_keeps_its_error_number_through_arrow():
    class Full(io.BytesIO):
        def write(self, data):
            if self.tell() + len(data) > 4000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    with pytest.raises(OSError) as raised:
        Record({}, {"x": np.zeros(1000)}).write(Full())
    assert raised.value.errno == errno.ENOSPC
