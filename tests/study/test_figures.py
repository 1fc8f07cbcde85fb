import csv
import pickle

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser

import torchsec as ts
from helpers import wiretap
from torchsec.cli import main
from torchsec.study import labels


def compared(solvers=("gsvd", "isotropic"), problem=None, **options):
    return ts.study.compare(problem or wiretap(8), solvers, early_stops=False, **options)


@pytest.mark.parametrize(
    ("sweep", "label", "places", "heading", "scale"),
    [
        (["0 dBm", "30dbm"], "power (dBm)", [0, 30], "30 dBm", "linear"),
        (["0 dBW", "3 dBW"], "power (dBW)", [0, 3], "3 dBW", "linear"),
        (["10 dB", "50 dBm"], "power (dB)", [10, 20], "20 dB", "linear"),
        ([{"at": "0 dBm", "budgets": "0 dBm"}, {"budgets": "10 dBm"}], "power (dBm)", [0, 10], "10 dBm", "linear"),
        ([0.1, 100], "power", [0.1, 100], "100", "log"),
        ([1, 5], "power", [1, 5], "5", "linear"),
    ],
)
def test_axes_tables_and_progress_use_the_written_unit(sweep, label, places, heading, scale):
    seen = []
    comparison = compared(sweep=sweep, progress=lambda activity, _: seen.append(activity))
    axes = comparison.figures()["rate-vs-power"].axes[0]
    assert (axes.get_xlabel(), list(axes.lines[0].get_xdata()), axes.get_xscale()) == (label, places, scale)
    assert f" {heading}\n" in str(comparison) and seen[-1] == f"power = {heading}"


@pytest.mark.parametrize(
    "source",
    [
        lambda: wiretap(2).replace(power="20 dBm"),
        lambda: ts.configs.load("wiretap", {"fields.power": "20 dBm"}).scenario(),
        lambda: ts.problems.ImperfectCSI(wiretap(2).replace(power="20 dBm"), {"h_eve": 0.1}, draws=4),
    ],
)
def test_the_usual_sweep_follows_the_budgets_unit(source):
    solver = "plug-in" if "imperfect" in getattr(source(), "name", "") else "gsvd"
    comparison = compared([solver], source(), channels=2)
    assert list(comparison.sweep) == pytest.approx([1e-3, 1e-2, 0.1, 1, 10])
    assert list(comparison.figures()["rate-vs-power"].axes[0].lines[0].get_xdata()) == [0, 10, 20, 30, 40]


def test_outage_at_several_targets(tmp_path):
    comparison = compared(["gsvd"], wiretap(40, (2, 2, 2)), sweep=[1, 10], outage=[0.5, 2], chunk_size=16)
    values = [ts.solve(wiretap(40, (2, 2, 2), power=power), "gsvd").value for power in (1.0, 10.0)]
    expected = [[(x <= target).double().mean().item() for x in values] for target in (0.5, 2)]
    assert comparison.outages(1) == {0.5: {"gsvd": expected[0][0]}, 2: {"gsvd": expected[1][0]}}
    for axes, target, shares in zip(comparison.figures()["outage-vs-power"].axes, (0.5, 2), expected, strict=True):
        assert axes.get_yscale() == "log" and axes.get_ylabel() == f"outage probability at {target} bit/s/Hz"
        assert list(axes.lines[0].get_ydata()) == shares
    assert str(comparison).count("outage at 0.5  outage at 2") == 2
    assert {"outage-vs-power.pdf", "outage.csv"} <= {path.name for path in comparison.save(tmp_path)}
    with (tmp_path / "outage.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["swept_field"] and row["target"] == "2.0"]
    assert [float(row["outage"]) for row in rows] == expected[1]
    with pytest.raises(ts.InputError, match="at: the sweep has"):
        comparison.outages(3)


def test_an_outage_that_is_all_but_zero_has_no_figure():
    problem = ts.problems.MimoWiretap([[[2.0]]], [[[1.0]]], 1.0)
    assert "outage" not in str(compared(["gsvd"], problem))
    rare = compared(["gsvd"], problem, over="h_eve", sweep=[0.1, 0.2, 0.5, 1, 2, 8])
    assert list(rare.figures()) == ["rate-vs-evegain", "distribution", "rate-vs-time"] and "100%" in str(rare)
    assert "No instance had an outage" in str(compared(["gsvd"], problem, sweep=[], outage=0.1))


def test_curves_that_coincide_are_shown_as_gaps():
    sweep = ["0 dB", "20 dB"]
    comparison = compared(["default", "eigenbeams", "isotropic"], sweep=sweep)
    best, near = comparison.figures()["gap-vs-power"].axes[0].lines
    expected = [
        (ts.solve(p := wiretap(8).replace(power=x)).value - ts.solve(p, "eigenbeams").value).mean() for x in sweep
    ]
    assert list(best.get_ydata()) == [0, 0] and list(near.get_ydata()) == pytest.approx(list(map(float, expected)))
    assert next(iter(compared(["default", "eigenbeams"], sweep=sweep).figures())) == "gap-vs-power"
    assert "gap-vs-power" not in compared(sweep=sweep).figures()


@pytest.mark.parametrize(
    ("label", "latex"),
    [
        (r"DCA, $\rho_1 = 2$ & 5%", r"DCA, $\rho_1 = 2$ \& 5\%"),
        ("from $5 to $6", r"from \$5 to \$6"),
        (r"$\input{x}$", r"\$\textbackslash{}input\{x\}\$"),
        (r"$\text{\input x}$", r"\$\textbackslash{}text\{\textbackslash{}input x\}\$"),
        ("_a_b", r"\_a\_b"),
    ],
)
def test_mathematics_is_set_and_other_text_stays_text(label, latex):
    assert labels.as_latex(label) == latex
    assert ("<img" in labels.as_html(label)) == ("rho" in label)
    figure = compared({label: "gsvd"}, sweep=[1, 2]).figures()["rate-vs-power"]
    figure.draw_without_rendering()
    (shown,) = figure.legends[0].get_texts()
    assert shown.get_text() == (label if "rho" in label else label.replace("$", r"\$"))


@given(st.text(r"$$$\{}_^ a1%<", max_size=12))
def test_any_label_can_be_drawn(label):
    if matplotlib.cbook.is_math_text(shown := labels.as_mathtext(label)):
        MathTextParser("path").parse(shown)
    assert "<" not in labels.as_html(label).replace("<img", "")


def test_restyled_figures_keep_their_fonts_and_go_into_the_report(tmp_path):
    comparison = pickle.loads(pickle.dumps(compared(sweep=[1, 2])))
    figure = comparison.figures(style={"font.size": 12}, figure_size=(4, 2))["rate-vs-power"]
    assert tuple(figure.get_size_inches()) == (4, 2) and figure.axes[0].xaxis.label.get_size() == 12
    assert [line.get_label() for line in figure.axes[0].lines] == ["gsvd", "isotropic"]
    figure.savefig(tmp_path / "mine.pdf")
    assert b"/Type3" not in (tmp_path / "mine.pdf").read_bytes() and matplotlib.rcParams["font.size"] == 10
    comparison.save(tmp_path, {"rate-vs-power": figure})
    assert matplotlib.image.imread(tmp_path / "rate-vs-power.png").shape[:2] == (440, 880)
    with pytest.raises(ts.InputError, match=r"figures: .*plain file names"):
        comparison.save(tmp_path, {"../up": figure})


def test_a_config_names_a_style_and_a_size_and_may_quote_its_version(tmp_path):
    (tmp_path / "paper.mplstyle").write_text("savefig.dpi: 50\nfigure.facecolor: black\n")
    (tmp_path / "study.yaml").write_text(
        'version: "1"\nproblem: mimo-wiretap\nfields: {h_bob: [[2]], h_eve: [[1]], power: 1}\n'
        "compare: {solvers: [default], early_stops: false, style: [ggplot, paper.mplstyle], figure_size: [3, 2]}\n"
    )
    assert main(["compare", str(tmp_path / "study.yaml"), "--out", str(tmp_path / "out")]) == 0
    picture = matplotlib.image.imread(tmp_path / "out" / "rate-vs-power.png")
    assert picture.shape[:2] == (100, 150) and np.all(picture[0, 0, :3] == 0)
    assert ts.configs.load(tmp_path / "out" / "comparison.yaml").compare.style[1] == str(tmp_path / "paper.mplstyle")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"style": "gplot"}, "style: .*ggplot"),
        ({"style": {"font.sise": 3}}, "style: .*font.sise"),
        ({"figure_size": 3}, "figure_size: expected a width"),
        ({"figure_size": [800, 600]}, "figure_size: is in inches"),
        ({"outage": [1, "high"]}, "outage"),
    ],
)
def test_bad_settings_are_refused_before_the_work(options, message):
    with pytest.raises(ts.InputError, match=message):
        compared([lambda problem: pytest.fail("it ran")], **options)


@pytest.mark.parametrize(("command", "flag"), [("compare", "--sweep"), ("solve", "--out")])
def test_help_lists_the_options_with_nothing_named(command, flag, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert flag in capsys.readouterr().out
