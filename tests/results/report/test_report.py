import os
import re
from html.parser import HTMLParser

import pytest
from click.testing import CliRunner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcr as cr
from tests.results.browser import CHROMIUM, Browser
from tests.results.studies import captures, quick_fit
from torchcr.cli.main import main
from torchcr.results.plots.plotter import Plots

pytestmark = pytest.mark.filterwarnings("error:The (report|figure|checks) :torchcr.FitWarning")

NAMES = ("capture[$x_$]", "<script>=<img src=missing.png>", "</td><script>document.title='run'</script>", "<b>$y^$")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.figures, self.text = set(), [], [], ""
        self.feed(html)

    @classmethod
    def of(cls, folder):
        return cls((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]
        self.figures += [value for name, value in attributes if name == "alt"]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not CHROMIUM:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    opened = Browser(tmp_path_factory.mktemp("profile"))
    yield opened
    opened.close()


def test_names_stay_text_and_the_page_needs_no_other_file(hostile):
    page = Page.of(hostile[1])
    assert not page.tags & {"script", "b"}
    assert all(name in page.text for name in NAMES)
    assert "Capture probability against $x_$" in page.figures
    assert all(address.startswith(("data:", "#")) for address in page.addresses)


def test_names_stay_text_in_a_notebook(hostile):
    fit = hostile[0]
    for shown in (fit, fit.model, fit.data, fit.check()):
        assert not Page(shown._repr_html_()).tags & {"script", "img"}
    assert all(name in Page(fit._repr_html_()).text for name in NAMES[:2])
    assert fit.check()["meaning"].iloc[-1] in Page(fit.check()._repr_html_()).text


@pytest.mark.parametrize("width", [1300, 360])
def test_the_page_loads_cleanly_in_a_browser(browser, hostile, width):
    assert browser.open(hostile[1] / "report.html", width) == ([], [])
    browser.value("document.querySelectorAll('details').forEach(part => part.open = true) || 0")
    assert browser.value("document.title") == "<b>$y^$: Closed population model"
    assert all(name in browser.value("document.body.innerText") for name in NAMES)
    widths = browser.value("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 6 and min(widths) > 0
    assert browser.value("document.documentElement.scrollWidth") <= width


def test_the_browser_would_notice_a_faulty_page(browser, tmp_path):
    (tmp_path / "page.html").write_text("<img src=missing.png><script>undefined_name</script>")
    asked, errors = browser.open(tmp_path / "page.html", 800)
    assert asked == [(tmp_path / "missing.png").as_uri()] and errors


def test_the_answers_are_the_summarys_and_come_first(stopover, tmp_path):
    stopover.save(tmp_path)
    page, total = Page.of(tmp_path), stopover.summary().loc["N"]
    sentence = "About {q50:.0f} animals ({low:.0f} to {high:.0f}) used the site".format(
        q50=total["q50"], low=total["q2.5"], high=total["q97.5"]
    )
    assert page.text.index(sentence) < page.text.index("have not converged") < page.text.index("Figures")
    assert sentence in repr(stopover) and "Capture falls with wind" in page.text
    assert all(prior in page.text for prior in stopover.priors.values())
    assert {"Animals present", "Apparent survival against mass", "Capture histories"} <= set(page.figures)
    assert cr.load(tmp_path).check().equals(stopover.check())
    with pytest.raises(cr.InputError, match="already holds a run"):
        stopover.save(tmp_path)


@pytest.mark.parametrize(
    ("name", "phrase", "figure"),
    [
        ("pooled", "The number of animals, seen or not (N), was", "Animals in each season, N"),
        ("separate", "Apparent survival within a season", "Apparent survival within each season"),
        ("from_marking", "from their first capture", "Apparent survival against age"),
        ("grouped", "The likeliest number of capture groups is", "Number of groups"),
        ("in_waves", "came and went unsampled", "Arrival times"),
        ("under_way", "whatever lies after occasion 3 is a forecast", "The estimate after each occasion"),
    ],
)
def test_every_kind_of_fit_has_a_report(name, phrase, figure, request, tmp_path):
    request.getfixturevalue(name).save(tmp_path)
    page = Page.of(tmp_path)
    assert phrase in page.text and figure in page.figures and not re.search(r"\bnan\b|\bNone\b", page.text)


@pytest.mark.parametrize(
    ("difference", "verdict"),
    [
        (0, "Nothing here speaks against.*passes all 6 checks"),
        (0.8, "Read this before.*fails . of its 6 checks.*transients"),
    ],
)
def test_the_verdict_follows_the_checks(difference, verdict, tmp_path):
    table = captures(animals=1200, survival=lambda hidden, **_: 0.5 + difference * (hidden - 0.5))[0]
    fit = quick_fit(cr.CormackJollySeber(), table)
    fit.warnings.clear()
    fit.save(tmp_path)
    assert re.search(verdict, Page.of(tmp_path).text.partition("Figures")[0], re.S)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_the_pages_code_repeats_the_run(hostile):
    scope = {}
    exec(re.search(r"import torchcr as cr\n\n.*\n.*", Page.of(hostile[1]).text)[0], scope)
    assert scope["fit"].summary().equals(hostile[0].summary())


def test_the_figures_go_to_tensorboard(hostile):
    events = EventAccumulator(str(hostile[1] / "tensorboard" / "pooled")).Reload()
    assert any(tag.endswith("check: kurtosis of $x_$") for tag in events.Tags()["images"])
    assert events.Images("4 figures/01 total")[0].encoded_image_string.startswith(b"\x89PNG")


def test_tensorboard_opens_on_the_answers_and_has_the_model_and_settings(hostile):
    folders = (hostile[1] / "tensorboard").iterdir()
    runs = {folder.name: EventAccumulator(str(folder)).Reload() for folder in folders}
    tags = sorted(tag for run in runs.values() for kind in ("scalars", "images") for tag in run.Tags()[kind])
    assert tags[0] == "1 answers/N"
    assert list(dict.fromkeys(tag.partition("/")[0] for tag in tags))[:2] == ["1 answers", "2 convergence"]
    for tag, words in {"run/model": b"caught_before", "run/settings": b"seed=1", "run/answers": b"were seen"}.items():
        assert words in runs["pooled"].Tensors(tag)[0].tensor_proto.string_val[0]


def test_the_command_writes_the_same_report_again(hostile, tmp_path):
    path = hostile[1] / "report.html"
    before = path.read_bytes()
    path.unlink()
    result = CliRunner().invoke(main, ["report", str(hostile[1])])
    assert result.exit_code == 0 and path.read_bytes() == before
    refused = CliRunner().invoke(main, ["report", str(tmp_path)])
    assert refused.exit_code == 2 and "is not a run folder" in refused.stderr


def test_a_figure_that_fails_costs_nothing_else(from_marking, tmp_path, monkeypatch):
    monkeypatch.setattr(Plots, "traces", lambda self: 1 / 0)
    with pytest.warns(cr.FitWarning, match="The figure 'traces' could not be drawn"):
        from_marking.save(tmp_path)
    page = Page.of(tmp_path)
    assert "The figure 'traces' could not be drawn" in page.text and "Capture histories" in page.figures
