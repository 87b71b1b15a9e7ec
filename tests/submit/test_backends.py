import pytest

from gridsolve.errors import InputError
from gridsolve.submit.backends import resolve
from gridsolve.submit.mock import Mock


def test_a_name_an_object_and_options():
    mock = Mock()
    assert resolve(mock) is mock
    assert (resolve().name, resolve("local", 3).workers) == ("local", 3)
    assert resolve("mock", job_seconds=7).job_seconds == 7


@pytest.mark.parametrize(
    ("backend", "options", "message"),
    [
        ("locl", {}, "Did you mean `local`"),
        ("local", {"workers": 0}, "1 or more, not 0"),
        ("local", {"workers": 1.5}, "whole number"),
        ("local", {"workers": True}, "whole number"),
        ("mock", {"sead": 1}, "no option `sead`. Did you mean `seed`"),
        ("mock", {"faults": {"evicts": 0.1}}, "Did you mean `evict`"),
        ("mock", {"faults": 5}, "from 0 to 1"),
        ("mock", {"black_holes": 9}, "from 0 to `workers`"),
        ("mock", {"black_holes": True}, "whole number"),
        ("mock", {"seed": None}, "`seed` must be a whole number"),
        ("mock", {"job_seconds": "long"}, "positive number of seconds"),
        (Mock(), {"workers": 2}, "to the back end itself"),
        (Mock, {}, "must be a name"),
        (4, {}, "must be a name"),
    ],
)
def test_mistakes_are_named(backend, options, message):
    with pytest.raises(InputError, match=message):
        resolve(backend, **options)
