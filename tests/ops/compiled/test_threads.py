import pytest
import torch

from torchcr.ops.compiled import threads


@pytest.fixture(params=["OpenMP", "a pool"])
def side_by_side(request, monkeypatch):
    if request.param == "a pool":
        monkeypatch.setattr(threads, "_openmp_parallel", lambda: None)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield threads.Threads()
    torch.set_num_threads(before)


def test_every_job_is_run_once(side_by_side):
    done = []
    side_by_side(done.append, 5)
    assert sorted(done) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("failing", [0, 1])
def test_an_interrupt_in_a_job_reaches_the_caller(side_by_side, failing):
    def run(job):
        if job == failing:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        side_by_side(run, 2)
