import csv
from html.parser import HTMLParser

import numpy as np
import pytest
import torch

from katok import KATok, read_video
from tests.evaluate.conftest import NAMES
from tests.support import katok, small_tokenizer


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.texts = []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def report(clips, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    assert katok("analyze", clips, "--size", 64, "-o", folder).status == 0
    return folder


def test_the_page_is_self_contained_and_names_stay_text(report):
    page = Page(report / "report.html")
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(sources) == 4 + 3
    assert all(source.startswith("data:image/") for source in sources)
    assert not {tag for tag, _ in page.tags} & {"script", "link"}
    assert {*NAMES, "corrupt.mp4"} <= set(page.texts)


def test_names_stay_text_in_the_csv(report):
    assert {row["clip"] for row in table(report / "clips.csv")} == {f"'{NAMES[0]}", *NAMES[1:]}


def test_the_tables_hold_the_measurements(report):
    clips = table(report / "clips.csv")
    budgets = table(report / "budgets.csv")
    for row in table(report / "correlations.csv"):
        expected = np.corrcoef(
            [[float(clip[key]) for clip in clips] for key in (row["measure"], "tokens")]
        )[0, 1]
        assert float(row["pearson_r"]) == pytest.approx(expected)
    assert all(float(row["psnr"]) > float(row["random_psnr"]) for row in budgets[:-1])
    assert budgets[-1]["psnr"] == budgets[-1]["random_psnr"]  # all 34 tokens
    shapes = [(row["frames"], row["height"], row["clips"]) for row in table(report / "scaling.csv")]
    assert shapes == [
        ("16", "32", "3"),
        ("16", "64", "3"),
        ("16", "128", "3"),
        ("32", "64", "2"),
        ("64", "64", "1"),
    ]


def test_the_length_chart_counts_no_frame_twice(report, clips):
    longest = table(report / "scaling.csv")[-1]
    windows = torch.stack(read_video(clips / NAMES[2], frames=64).split(16, dim=1))
    tokens = KATok.from_pretrained("tiny").encode(windows)
    assert (longest["passes"], float(longest["tokens"])) == ("4", len(tokens.values))


def test_the_report_names_its_resize(report):
    assert table(report / "models.csv")[0]["resize"] == "antialiased"
    assert "antialiased" in Page(report / "report.html").texts


def test_several_models_make_the_ablation_and_lambda_tables(clips, tmp_path):
    for name, weight in (("strong", 0.1), ("weak", 0.005)):
        small_tokenizer().save_pretrained(tmp_path / name)
        (tmp_path / name / "training.yaml").write_text(f"loss: {{sparsity: {weight}}}")
    models = "--model", tmp_path / "strong", tmp_path / "weak", "--model", "tiny"
    assert (
        katok(
            "analyze",
            clips / NAMES[0],
            "--size",
            32,
            "--curve-clips",
            0,
            *models,
            "-o",
            tmp_path / "report",
        ).status
        == 0
    )
    assert len(table(tmp_path / "report/models.csv")) == 3
    assert table(tmp_path / "report/sparsity.csv")[0]["model"].endswith("weak")


def test_a_table_never_overwrites_the_list_of_clips(clips, tmp_path):
    (tmp_path / "clips.csv").write_text(f"path\n{clips / NAMES[0]}\n")
    katok("analyze", tmp_path / "clips.csv", "-o", tmp_path).refused("is the input")
