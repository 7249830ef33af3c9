import csv
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import jaxopt_online as jo
from jaxopt_online.cli import scoring
from jaxopt_online.io import source
from jaxopt_online.io.tables import files
from jaxopt_online.io.tables.layout import Column, TableLayout

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "id": [f"p{row}" for row in range(400)],
        "age": RNG.uniform(20, 80, 400).round(1),
        "city": RNG.choice(["Oslo", "Tromsø", "=Alta"], 400),
        "zone": RNG.choice([30, 4], 400),
        "years": RNG.uniform(1, 50, 400).round(2),
        "count": RNG.integers(0, 3, 400),
    }
)
TABLE["claims"] = RNG.poisson(TABLE.years * np.exp(TABLE.age / 50 + (TABLE.city == "Oslo") - 3))
FEATURES = TABLE[["age", "city", "zone"]].astype({"zone": "category"})
ROLES = "--target claims --exposure years --weight count --ignore id --categorical zone"


@pytest.fixture(autouse=True)
def _tables(_in_an_empty_folder):
    TABLE.to_csv("rows.txt", sep=";", decimal=",", index=False, encoding="cp1252")
    TABLE.to_parquet("rows.bin")
    shutil.copy(Path(__file__).parents[1] / "io" / "version-3.model", "stored")


@pytest.mark.slow
def test_the_command_line_and_the_estimator_give_one_model(cli):
    settings = {"loss": "tweedie", "power": 1.2, "l1": 0.02, "l2": 0.01, "standardize": True, "tol": 1e-14}
    settings |= {"penalty_factor": {"age": 0}, "bounds": (None, {"city=Oslo": 0.9})}
    expected = jo.estimators.LinearRegressor(**settings).fit(
        FEATURES, TABLE.claims, TABLE["count"], np.log(TABLE.years)
    )
    flags = "--loss tweedie --power 1.2 --l1 0.02 --l2 0.01 --standardize --penalty-factor age=0 --upper city=Oslo=0.9"
    for data, test in (("rows.txt", "rows.bin"), ("rows.bin", "rows.txt")):
        figures = cli(f"train {data} -o model {ROLES} {flags} --tol 1e-13 --test {test} --json").json()
        loaded = jo.estimators.LinearRegressor.load("model")
        assert loaded.coef_names_.tolist() == expected.coef_names_.tolist()
        np.testing.assert_allclose(loaded.coef_, expected.coef_, atol=1e-5)
        deviance = metrics.mean_tweedie_deviance(
            TABLE.claims, loaded.predict(TABLE), sample_weight=TABLE["count"], power=1.2
        )
        assert (figures["status"], figures["deviance"]) == ("converged", pytest.approx(deviance))


@pytest.mark.slow
def test_tune_on_several_targets_with_ratios_and_the_rule(cli):
    flags = "--target claims --target years --ignore id --l1-ratio 0.5,1 --rule 1se --strengths 6 --standardize"
    figures = cli(f"tune rows.txt -o model {flags} --feature-groups columns --plot path.svg --json").json()
    losses, errors = (np.array(figures["path"][name]) for name in ("loss", "loss_error"))
    assert figures["l1"] == figures["path"]["strengths"][np.argmax(losses <= losses.min() + errors[losses.argmin()])]
    assert figures["l1"] / (figures["l1"] + figures["l2"]) == pytest.approx(figures["l1_ratio"])
    assert ">city=Oslo (claims)<" in Path("path.svg").read_text("utf-8")
    printed = np.loadtxt(cli("predict model rows.bin").out.splitlines())
    np.testing.assert_allclose(printed, jo.load_model("model").predict(TABLE))
    assert printed.shape == (400, 2)


@pytest.mark.slow
def test_each_of_several_targets_resumes_from_a_checkpoint_of_its_own(cli):
    command = "train rows.bin --target age --target years --ignore id --l2 0.1"
    cli(f"{command} -o unbroken")
    for _ in range(2):
        cli(f"{command} -o model --checkpoint run")
        np.testing.assert_allclose(jo.load_model("model").weights, jo.load_model("unbroken").weights, atol=1e-6)


@pytest.mark.slow
def test_a_stream_hashes_a_table_resumes_and_goes_on(cli, monkeypatch):
    for module, name in (
        (source, "BLOCK_BYTES"),
        (source, "_READ_BYTES"),
        (source, "_SHORT_BYTES"),
        (files, "_BLOCK_BYTES_A_COLUMN"),
    ):
        monkeypatch.setattr(module, name, 200)
    train = f"train rows.txt --stream {ROLES} --loss tweedie --power 1.2 --hash-bits 12"
    assert cli(f"{train} -o whole --passes 6").code == 0
    assert cli(f"{train} -o half --passes 3 --checkpoint saved").code == 0
    assert cli(f"{train} -o resumed --passes 6 --checkpoint saved").code == 0
    assert cli("train rows.bin --continue-from half -o continued --passes 3").code == 0
    whole = jo.load_model("whole")
    for other in ("resumed", "continued"):
        np.testing.assert_array_equal(jo.load_model(other).weights, whole.weights)
    best = jo.estimators.LinearRegressor("tweedie", power=1.2).fit(
        FEATURES, TABLE.claims, TABLE["count"], np.log(TABLE.years)
    )
    np.testing.assert_allclose(whole.predict(TABLE), best.predict(FEATURES, np.log(TABLE.years)), rtol=0.2)
    assert "city=Oslo" in cli("inspect whole").out
    Path("rows.txt").write_bytes(Path("rows.txt").read_bytes().replace(b"Oslo", b"Olso", 1))
    assert "the checkpoint saved is of" in cli(f"{train} -o resumed --passes 7 --checkpoint saved").err


def test_a_model_of_format_version_3_predicts_by_name_without_jax_or_a_target(spawn):
    assert Path("stored").read_bytes()[16] == 3
    later = (
        TABLE[["years", "zone", "city", "id", "age"]]
        .head(3)
        .assign(city=["Oslo", "Molde", "=Alta"], age=[10, 20, None])
    )
    later.rename(columns={"age": " Age"}).to_csv("later.tsv", sep="\t", index=False)
    out, err = spawn("predict stored later.tsv", text=True).communicate()
    margins = np.array([0.1 + 1, 0.2, 0.5 - 0.25]) + 0.125 * (later.zone == 30) - 3
    np.testing.assert_allclose(np.loadtxt(out.splitlines()), later.years * np.exp(margins))
    assert "1 in 'city'; such as 'city=Molde'" in err


def test_inspect_shows_the_fit_and_writes_names_as_text(cli):
    shown = cli("inspect stored --top 2 -o all.csv").out
    assert all(part in shown for part in ("tweedie, power 1.2", "l1 0.01", "at most 1e-09 above", "and 2 smaller"))
    assert [line.split()[0] for line in shown.split("\n\n")[1].splitlines()[1:4]] == [
        "(intercept)",
        "city=Oslo",
        "city==Alta",
    ]
    assert cli("inspect stored --top 1 --json").json()["weights"] == [{"feature": "city=Oslo", "weight": 1.0}]
    assert pd.read_csv("all.csv").weight.tolist() == [-3, 0.01, -0.25, 1, 0, 0, 0.125]

    columns = tuple(map(Column, ("=1+1", "+a", "-b", "@c", 'd,"\re')))
    classes = {"loss": "multinomial", "labels": ("-1", "=x"), "table": TableLayout(columns)}
    jo.save_model("odd", jo.Model(np.array([[-1.0, 1]] * 5), np.zeros(2), **classes))
    assert cli("inspect odd -o odd.tsv").code == cli("inspect odd -o odd.parquet").code == 0
    with open("odd.tsv", newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file, delimiter="\t"))
    assert [row[0] for row in rows[3::2]] == ["'=1+1", "'+a", "'-b", "'@c", 'd,"\re']
    assert rows[3:5] == [["'=1+1", "'-1", "-1.0"], ["'=1+1", "'=x", "1.0"]]
    assert pd.read_parquet("odd.parquet").feature[2] == "=1+1"
    pd.DataFrame([[1] * 5, [-1] * 5], columns=[column.name for column in columns]).to_parquet("odd.rows")
    assert cli("predict odd odd.rows -o labels.csv").code == 0
    assert Path("labels.csv").read_text().split() == ["'=x", "-1"]


@pytest.mark.parametrize(
    ("loss", "options", "name", "metric"),
    [
        ("logistic", {}, "auc", lambda y, scores: metrics.roc_auc_score(y, scores)),
        ("logistic", {}, "log_loss", lambda y, scores: metrics.log_loss(y, 1 / (1 + np.exp(-scores)))),
        ("poisson", {}, "deviance", lambda y, scores: metrics.mean_poisson_deviance(y, np.exp(scores))),
        ("gamma", {}, "deviance", lambda y, scores: metrics.mean_gamma_deviance(y, np.exp(scores))),
        (
            "quantile",
            {"quantile": 0.9},
            "pinball_loss",
            lambda y, scores: metrics.mean_pinball_loss(y, scores, alpha=0.9),
        ),
    ],
)
def test_predict_reports_what_fits_the_task(cli, loss, options, name, metric):
    y = np.where(TABLE.claims > 3, 1, -1) if loss == "logistic" else TABLE.claims + (loss == "gamma")
    Path("rows.svm").write_text("".join(f"{label} 1:{age}\n" for label, age in zip(y, TABLE.age.round(), strict=True)))
    jo.save_model("model", jo.Model(np.array([0.03]), np.array(-1.0), loss=loss, loss_options=options))
    assert cli("predict model rows.svm --json").json()[name] == pytest.approx(metric(y, 0.03 * TABLE.age.round() - 1))


def test_the_auc_of_a_long_file_is_near_and_its_memory_bounded(monkeypatch):
    monkeypatch.setattr(scoring, "_MOST_RANKED", 1000)
    scores, ranking = RNG.normal(size=(50, 400)), scoring._Ranking()
    truth = scores + RNG.normal(size=scores.shape) > 0
    for chunk, is_positive in zip(scores, truth, strict=True):
        ranking.add(chunk, ~is_positive, is_positive)
        assert sum(part.shape[1] for part in ranking._parts) <= 2000
    assert ranking.area() == pytest.approx(metrics.roc_auc_score(truth.ravel(), scores.ravel()), abs=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train rows.txt -o m", "A table is read only to train with --target"),
        ("train rows.bin -o m", "name its label with --target"),
        ("train rows.txt -o m --weight count", "--weight is for a table"),
        ("train rows.txt -o m --target claims --loss poisson", "pass --ignore 'id'"),
        ("train rows.txt -o m --target claims --ignore claims", "the column 'claims' is named twice"),
        (f"train rows.txt -o m {ROLES} --loss gamma", "column 'claims': a label must be positive for the Gamma loss"),
        (f"train rows.txt -o m {ROLES} --power 1.5", "--power goes with --loss tweedie"),
        (
            f"train rows.txt -o m {ROLES} --stream --standardize",
            "--stream keeps no rows, so it cannot go with --standardize",
        ),
        (
            f"train rows.txt -o m {ROLES} --stream --fill mean",
            "--stream keeps no rows, so it cannot go with --fill mean",
        ),
        (f"train rows.txt -o m {ROLES} --stream --lower 0", "cannot go with --lower"),
        ("predict stored rows.txt --exposure months", "rows.txt has no column 'months'"),
        ("predict stored rows.txt --target clams", "rows.txt has no column 'clams'"),
        ("inspect rows.txt", "is not a jaxopt-online model file"),
    ],
)
def test_refusals(cli, line, message):
    outcome = cli(line)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err
