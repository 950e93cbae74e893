from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support.brute_force import Animal
from tests.support.tiny_studies import ANIMALS, STUDIES
from torchcr.population.sampler import PopulationSampler

DRAWS, POINTS = 4000, np.linspace(-5, 5, 21)
WITHOUT_A_START, WITHOUT_AN_END, NEVER = Animal("10101", {4: 2.0}), Animal("11010", {0: -2.0}), Animal("01010")


@pytest.mark.parametrize(
    "added",
    [[WITHOUT_A_START], [WITHOUT_AN_END], [WITHOUT_A_START, WITHOUT_AN_END, NEVER]],
    ids=["start", "end", "all"],
)
def test_the_covariate_at_an_unmeasured_end_has_its_enumerated_mean(added):
    measured = [animal for animal in ANIMALS if len(animal.measured) == animal.history.count("1")]
    tiny = replace(STUDIES["changing covariate in capture too"], recorded=(*added, *measured))
    likelihood, values = tiny.likelihood(2)
    values = {name: value.expand(DRAWS, *value.shape[1:]) for name, value in values.items()}
    sampler, tables, generator = PopulationSampler(likelihood), likelihood.tabulator(values), torch.Generator()
    option = sampler.draw_traits(values, tables, generator.manual_seed(1))[0]
    drawn = likelihood.tabulator.nodes[sampler._unmeasured(values, tables, option, generator)].numpy()
    for i, animal in enumerate(added):
        for end, t in enumerate((animal.history.index("1"), animal.history.rindex("1"))):
            if t not in animal.measured:
                density = [tiny.process.stays(replace(animal, measured=animal.measured | {t: x})).sum() for x in POINTS]
                x = drawn[end, :, 0, i]
                assert abs(x.mean() - np.average(POINTS, weights=density)) < 4 * x.std() / DRAWS**0.5
