import math

import numpy as np
import pytest
import torch

from torchcr.errors import InputError
from torchcr.run.storage import tensor_file
from torchcr.run.storage.tensor_file import load_state, save_state


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint.npz"


def assert_identical(loaded, saved):
    assert type(loaded) is type(saved)
    if isinstance(saved, dict):
        assert_identical(list(loaded.items()), list(saved.items()))
    elif isinstance(saved, list | tuple):
        for pair in zip(loaded, saved, strict=True):
            assert_identical(*pair)
    elif isinstance(saved, torch.Tensor):
        assert_identical(loaded.numpy(), saved.detach().numpy())
    elif isinstance(saved, np.ndarray):
        assert (loaded.dtype, loaded.shape, loaded.tobytes()) == (saved.dtype, saved.shape, saved.tobytes())
        assert loaded.flags.writeable
    else:
        assert repr(loaded) == repr(saved)


def test_everything_comes_back_exactly(path):
    state = {
        "tensors": [torch.arange(6.0).double().view(2, 3).T, torch.tensor(True), torch.empty(0, 4)],
        "leaf": torch.tensor([math.nan, 0.1], requires_grad=True),
        "generator": torch.Generator().manual_seed(3).get_state(),
        "arrays": (np.array(["Ärla", "b"]), np.array(["2009-09-01"], "datetime64[D]"), np.array(2), np.float64(0.1)),
        "floats": [0.1 + 0.2, -0.0, 5e-324, math.inf, -math.inf, math.nan, 1.0],
        "plain": {1: 2**80, "1": True, ("a", 2): None, "empty": [{}, [], ()], "lookalike": ["tensor", 0]},
    }
    with torch.device("meta"):
        save_state(path, state)
        loaded = load_state(path, "cpu")
    assert_identical(loaded, state)


def test_tensors_come_back_aligned_and_in_their_own_order(path):
    save_state(path, [torch.ones(size, 3).T for size in range(2, 40)])
    assert {(x.data_ptr() % 64, x.stride()) for x in load_state(path, "cpu")} == {(0, (1, 3))}


def test_tensors_go_to_the_device_asked_for(path):
    save_state(path, {"chains": [(torch.ones(2),)]})
    assert load_state(path, "meta")["chains"][0][0].is_meta


@pytest.mark.parametrize("value", [{1, 2}, np.array([None])])
def test_what_needs_pickle_is_refused_and_the_old_file_kept(path, value):
    save_state(path, "old")
    with pytest.raises(TypeError, match="without pickle"):
        save_state(path, [value])
    assert load_state(path, "cpu") == "old"


def test_no_damaged_byte_changes_what_is_loaded(path):
    state = {"sweep": 120, "position": torch.arange(12.0)}
    save_state(path, state)
    whole = path.read_bytes()
    refused = 0
    for index in range(len(whole)):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 1]) + whole[index + 1 :])
        try:
            assert_identical(load_state(path, "cpu"), state)  # the zip's dates, say, do not matter
        except InputError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused > len(whole) / 2


@pytest.mark.parametrize("kept", [0, 10, 200, -1])
def test_a_truncated_file_is_named(path, kept):
    save_state(path, torch.ones(100))
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"checkpoint\.npz is damaged"):
        load_state(path, "cpu")


def test_a_missing_file_is_named(path):
    with pytest.raises(InputError, match=r"Cannot read .*checkpoint\.npz"):
        load_state(path, "cpu")


def test_a_later_format_is_not_called_damage(path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(tensor_file, "_FORMAT", 99)
        save_state(path, 1)
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        load_state(path, "cpu")
