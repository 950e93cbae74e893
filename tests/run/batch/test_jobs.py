"""How a batch is divided into jobs and workers."""

import pandas as pd
import pytest
import torch

import torchcr as cr
from torchcr.run.batch.executors import worker_gpus
from torchcr.run.batch.jobs import folder_names, list_jobs

OCCASIONS = pd.DataFrame({"year": [1] * 3 + [2] * 3, "time": [1, 2, 4] * 2, "rain": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]})
CAPTURES = pd.DataFrame(
    [
        (1, "a", 1, "robin", 17.0),
        (1, "b", 1, "wren", 9.0),
        (1, "a", 4, "robin", 18.5),
        (1, "c", 2, "robin", 16.0),
        (2, "d", 2, "wren", 9.5),
        (2, "d", 4, "wren", 10.5),
    ],
    columns=["year", "id", "time", "species", "mass"],
)


def read(captures=CAPTURES, occasions=OCCASIONS):
    return cr.read_captures(captures, occasions=occasions, season="year")


def test_a_part_is_the_study_that_its_own_rows_give():
    robins, wrens = list_jobs(cr.Closed(), read(), ["species"])
    assert (robins.name, wrens.name) == ("species=robin", "species=wren")
    assert wrens.data.fingerprint == read(CAPTURES.query("species == 'wren'")).fingerprint
    assert robins.data.fingerprint == read(CAPTURES.query("species == 'robin'"), OCCASIONS[:3]).fingerprint
    assert "left out: 2" in robins.data.notes[-1]


def test_models_are_crossed_with_species_and_seasons():
    jobs = list_jobs([cr.Closed(), cr.JollySeber()], read(), ["season", "species"])
    assert [job.name for job in jobs][-3:] == [
        "season=1,species=wren,model=2",
        "season=2,species=wren,model=1",
        "season=2,species=wren,model=2",
    ]
    assert jobs[-1].data.occasion_column("rain").values[0].tolist() == [0.4, 0.5, 0.6]
    assert jobs[-1].data.animal_column("mass").values[0].tolist() == [9.5, 10.5]
    assert len({job.seed(seed) for job in jobs for seed in (1, 2)}) == 12


def test_a_robust_design_is_split_by_anything_but_the_season():
    linked = cr.RobustDesign(cr.Closed())
    assert len(list_jobs(linked, read(), ["species"])[1].data.seasons) == 2
    with pytest.raises(cr.InputError, match="links the seasons, so it cannot be fitted to each apart"):
        list_jobs([cr.Closed(), linked], read(), ["species", "season"])


def test_any_name_gives_its_own_folder_inside_the_batch():
    names = ["../up", "a/b", "a_b", "Wren", "wren", "x" * 300, "x" * 301, "Blåhake"]
    folders = folder_names(list_jobs(dict.fromkeys(names, cr.Closed()), read(), []))
    assert len({folder.casefold() for folder in folders}) == len(names)
    assert not any(set(folder) & set("./\\") or len(folder) > 60 for folder in folders)
    assert folders[-1] == "model=Blåhake"


@pytest.mark.parametrize(
    ("data", "by", "message"),
    [
        (read(), "specis", "Did you mean 'species'"),
        (read(CAPTURES.replace({"wren": None})), "species", "Animal 'b' has no species"),
        ("captures.csv", "species", "what read_captures returns"),
    ],
)
def test_bad_batches_are_refused_before_anything_runs(data, by, message, tmp_path):
    with pytest.raises(cr.InputError, match=message):
        cr.fit_many(cr.Closed(), data, by=by, out=tmp_path / "batch")
    assert not (tmp_path / "batch").exists()


def test_workers_take_the_visible_gpus_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert worker_gpus(None, "cuda") == ["3", "5"]
    assert worker_gpus(3, "cuda") == ["3", "5", "3"]
    assert worker_gpus(None, "cuda:1") == [None]
