import pytest
from public_calls import Alarm, endless_calls, signal_after

CALLS = endless_calls()


@pytest.mark.parametrize("name", CALLS)
def test_a_signal_ends_an_endless_call(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(Alarm), signal_after(0.06):
        CALLS[name]()
