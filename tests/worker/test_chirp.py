"""The client against scripted replies. The pilots' tests use it with HTCondor's own server."""

import socket
from contextlib import closing

import pytest

from gridsolve.worker import chirp


@pytest.fixture
def wire():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        yield ours, theirs


@pytest.fixture
def connect(wire, tmp_path, monkeypatch):
    ours, theirs = wire

    class Connection:
        makefile, sendall, close = ours.makefile, ours.sendall, ours.close

        def setsockopt(self, *option):
            pass

    (tmp_path / "config").write_text("starter 1 secret")
    monkeypatch.setenv("_CONDOR_CHIRP_CONFIG", str(tmp_path / "config"))
    monkeypatch.setattr(chirp.socket, "create_connection", lambda *_: Connection())
    monkeypatch.setattr(chirp, "_PAUSES", (0, 0))

    def connect(replies, then_close=True):
        theirs.sendall(b"0\n" + replies)
        if then_close:
            theirs.shutdown(socket.SHUT_WR)
        ours.settimeout(0.05)
        return closing(chirp.Chirp())

    return connect


def requests(wire):
    return wire[1].recv(4096).decode().removeprefix("cookie secret\n")


@pytest.mark.parametrize("then_close", [True, False])
@pytest.mark.parametrize("replies", [b"3\nstatus\n100\nonly ten b", b"3\nsta", b"3", b"what?\n"])
def test_an_answer_that_breaks_off_or_times_out_is_a_lost_connection_and_not_a_short_file(connect, replies, then_close):
    with connect(replies, then_close) as client, pytest.raises(ConnectionError):
        client.read("file")


def test_a_missing_file_leaves_the_connection_usable_and_an_empty_file_is_read(connect):
    with connect(b"-3\n3\nstatus\n0\n0\n") as client:
        with pytest.raises(FileNotFoundError, match="missing"):
            client.read("missing")
        assert client.read("empty") == b""


def test_a_short_read_is_not_the_end_of_the_file(connect):
    with connect(b"3\nstatus\n2\nda2\nta0\n0\n") as client:
        assert client.read("file") == b"data"


def test_a_short_write_is_followed_by_the_rest(connect, wire):
    with connect(b"3\nstatus\n3\n1\n0\n0\n") as client:
        client.write("a file", b"data", draft="draft")
    assert requests(wire) == "open draft wct 420\nwrite 3 4\ndatawrite 3 1\naclose 3\nrename draft a\\ file\n"


def test_a_full_disk_is_named_and_the_draft_is_closed_and_not_renamed(connect, wire):
    with connect(b"3\nstatus\n-6\n0\n") as client, pytest.raises(OSError, match=r"No space left.*submit machine"):
        client.write("file", b"data", draft="draft")
    assert requests(wire).endswith("dataclose 3\n")


def test_a_file_is_read_afresh_when_its_descriptor_is_lost_but_not_for_ever(connect):
    lost = b"3\nstatus\n2\nda-12\n-12\n"
    with connect(lost + b"4\nstatus\n4\ndata0\n0\n" + 3 * b"-11\n") as client:
        assert client.read("file") == b"data"
        with pytest.raises(BlockingIOError):
            client.read("file")
