import numpy as np
import pandas as pd
import xarray as xr

import torchcr as cr
from torchcr.results.coordinates import coordinates_of


def test_each_kind_of_axis_gives_seasons_and_occasions():
    table = pd.DataFrame({"id": "a", "time": [1, 2, 1, 2], "year": ["A", "A", "A,2", "A,2"]})
    axes = {
        "season": ["A", "A,2"],
        "animals": ["A"],
        "occasion": ["A,1", "A,2", "A,2,1", "A,2,2"],
        "capture_probability_at": ["A,sex=M,2", "A,2,1"],
    }
    dims = {"stay": ["season", "animals"], "present": ["occasion"], "p": ["capture_probability_at"], "sd": []}
    variables = {k: (["chain", "draw", *v], np.zeros([1, 1, *(len(axes[a]) for a in v)])) for k, v in dims.items()}
    found = list(coordinates_of(xr.Dataset(variables, axes), cr.read_captures(table, season="year").seasons))
    assert found[:2] == [(0, None, ("A",)), (1, None, ("A",))]
    assert found[2:6] == [(0, 0, ()), (0, 1, ()), (1, 0, ()), (1, 1, ())]
    assert found[6:] == [(0, 1, ("sex=M",)), (1, 0, ()), (None, None, ())]
