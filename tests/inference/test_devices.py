import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchcr as cr
from tests.support.monte_carlo import assert_same_posterior
from tests.support.tiny_studies import OU, STUDIES

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")
MODEL = cr.JollySeber(
    survival="~ x", capture="~ s(time, k=3)", priors={"survival[x]": dist.StudentT(3.0, 0.0, 1.0)}, max_N=600
)


@pytest.fixture(scope="module")
def data():
    parameters = {"N": 150, "survival[Intercept]": 1.0, "survival[x]": 0.5, "capture[Intercept]": 0.0} | OU
    parameters |= {"capture[time]": 0.0, "capture_sd[s(time)]": 0.5, "arrival[first]": 1, "arrival_sd[1|occasion]": 0.3}
    return cr.simulate(MODEL, pd.DataFrame({"time": [0, 1, 2, 4, 5, 6]}), parameters, seed=1)[0]


def short_fit(data, model=MODEL, **options):
    return cr.fit(model, data, **{"seed": 1, "draws": 12, "progress": False} | options)


def test_a_tensor_made_without_its_device_would_fail(data):
    with torch.device("meta"):
        summary = short_fit(data).summary()
    pd.testing.assert_frame_equal(summary, short_fit(data).summary())


@pytest.mark.parametrize("name", ["closed, with group size and sex", "recaptures only", "open, with survival on age"])
def test_every_family_keeps_to_its_device(name):
    tiny = STUDIES[name]
    data = tiny.likelihood(0)[0].model.data
    with torch.device("meta"):
        assert short_fit(data, tiny.spec).summary()["mean"].notna().all()


def test_the_seed_alone_settles_the_draws_and_the_callers_state_is_kept():
    data = STUDIES["recaptures only"].likelihood(0)[0].model.data
    before = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    first = short_fit(data, cr.Closed()).posterior
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (torch.get_default_dtype(), torch.get_num_threads())
    torch.rand(3)
    assert first.equals(short_fit(data, cr.Closed()).posterior)
    assert not first.equals(short_fit(data, cr.Closed(), seed=2).posterior)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused_plainly(data):
    with pytest.raises(cr.InputError, match="finds no CUDA GPU"):
        cr.fit(MODEL, data, device="cuda")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA GPU")
@pytest.mark.parametrize("options", [{}, {"collapse": False}, {"float32": True}])
def test_cuda_gives_the_posterior_of_the_cpu(data, options):
    on_gpu, on_cpu = short_fit(data, draws=None, device="cuda", **options), short_fit(data, draws=None)
    assert_same_posterior(on_gpu.summary(), on_cpu.summary(), ["N", "stay[all]", "survival[x]", "x[rate]"])
