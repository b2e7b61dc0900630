import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from prokf.errors import Invalid
from prokf.kernels.model import build_model
from prokf.models import plugins
from prokf.models.formula import Formulas, Parser
from tests.specs import assert_same_state, cruise, readings, walk
from tests.tracks.support import Track


def formulas(states, **fields):
    return {"type": "expression", "states": states, **fields}


PENDULUM = {
    "motion": formulas(
        ["angle", "rate", "length"],
        derivative={"angle": "rate", "rate": "-g / length * sin(angle) + w"},
        params={"g": 9.81},
        noise={"w": 1e-6},
        angles=["angle"],
    ),
    "sensors": {"eye": {"type": "expression", "outputs": ["angle"], "angles": [0], "std": 0.02}},
    "initial": {"mean": [0, 7, 1.2], "cov": [0.01, 0.1, 0.1], "t": 0},
}


def test_a_differential_equation_equals_the_built_in_model():
    motion = formulas(["x", "v"], derivative={"x": "v", "v": "w"}, noise={"w": 1}, axes=1)
    fixes = readings((0.5, 1), (3, 2), (3, 3), (1000, 9))
    ours, theirs = (
        Track(spec).observe_many(fixes) for spec in (cruise("pro", motion=motion), cruise("pro"))
    )
    assert_same_state(ours[-1], theirs[-1], rtol=1e-7)


def test_a_pendulum_going_over_the_top_learns_its_length():
    times, rng = np.arange(0.05, 10, 0.05), np.random.default_rng(0)
    swing = solve_ivp(
        lambda _, x: [x[1], -9.81 * np.sin(x[0])], (0, 10), [0, 7], t_eval=times, rtol=1e-10
    )
    angles = np.angle(np.exp(1j * (swing.y[0] + 0.02 * rng.normal(size=len(times)))))
    track = Track(PENDULUM)
    last = track.observe_many(readings(*zip(times, angles, strict=True)))[-1]
    assert last.mean[2] == pytest.approx(1, abs=0.02)
    for estimate, truth in zip(track.history(smooth=True), swing.y[0], strict=True):
        assert abs(estimate.mean[0]) <= np.pi
        assert abs(np.angle(np.exp(1j * (estimate.mean[0] - truth)))) < 0.06


def test_a_gap_too_long_to_integrate_is_refused():
    with pytest.raises(Invalid, match="cannot be integrated"):
        Track(PENDULUM).predict(1e9)


def test_controls_and_noise_that_enters_nonlinearly():
    motion = formulas(
        ["q"], next={"q": "q - amps * dt * exp(w)"}, controls=["amps"], noise={"w": 0.01}
    )
    sensors = {
        "volts": {"type": "expression", "outputs": ["2 * q * (1 + n)"], "noise": {"n": 0.04}}
    }
    track = Track(walk(motion=motion, sensors=sensors, initial={"mean": [10], "cov": 1, "t": 0}))
    prior = track.predict(2, u=[3.0])
    assert (prior.mean[0], prior.cov[0][0]) == pytest.approx((4, 1.36))
    assert track.observe([9], 2).nis == pytest.approx(1 / (4 * 1.36 + 64 * 0.04))


def test_a_step_that_is_not_finite_changes_nothing(client):
    session = client.session(
        spec=walk(motion=formulas(["x"], next={"x": "log(x + 2) - 2"}, Q=1e-9))
    )
    before = session.export()
    with pytest.raises(Exception, match=r"item 2: .* not finite"):
        session.observe_many([{"y": [None]}] * 4)
    assert session.export() == before


def test_numbers_in_a_formula_cause_no_compile():
    shapes = [
        build_model(walk(motion=formulas(["x"], next={"x": f"{k} * x"}))).shape for k in (1, 2.5)
    ]
    assert shapes[0] is shapes[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + sinn(x)", "unknown function 'sinn' \\(did you mean 'sin'\\?\\), at column 5"),
        ("  x + y", "unknown name 'y'.*column 7"),
        ("x ^ 2", r"write a power as \*\*"),
        ("x + (1", "never closed"),
        ("atan2(x)", "got 1 arguments, expected 2"),
        ("x.real", "expected numbers"),
        ("__import__('os')", "not allowed"),
        ("x if x else 1", "expected numbers"),
        ("1e999 * x", "too large"),
        ("-" * 100 + "x", "deeper than 64"),
        ("(" * 400 + "x" + ")" * 400, "nested"),
        ("x+" * 600 + "x", "at most 1000"),
        ("", "invalid syntax"),
    ],
    ids=lambda value: value[:20],
)
def test_a_typo_is_pointed_at(text, message):
    with pytest.raises(Invalid, match=r"motion\.next\.x: .*" + message):
        build_model(walk(motion=formulas(["x"], next={"x": text})))


TOKENS = [*"x12.e+-*/()<>=, ", "**", "sin(", "max(", "where(", "pi", "lambda", "not ", "1j", "True"]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(TOKENS), max_size=9).map("".join) | st.text(max_size=12))
@pytest.mark.filterwarnings("ignore:invalid .* literal")
def test_any_text_is_refused_or_evaluates(text):
    parser = Parser({"x": ["x"]}, [])
    try:
        tree = parser.parse(text, "here")
    except Invalid as refusal:
        assert refusal.detail.startswith("here: ")
        return
    nothing = jnp.zeros(0)
    assert Formulas((tree,))(
        jnp.ones(1), nothing, nothing, 0.0, jnp.array(parser.values)
    ).shape == (1,)


def test_formulas_compute_what_python_would():
    text = "-x**2 / 3 + where(x > 1, hypot(x, 2), 0) * clip(x, 0, 1) - 2**-x + atan2(1, x) * pi"
    parser, x = Parser({"x": ["x"]}, []), 1.5
    function = Formulas((parser.parse(text, ""),))
    expected = -(x**2) / 3 + np.hypot(x, 2) - 2**-x + np.arctan2(1, x) * np.pi
    assert function(jnp.array([x]), (), (), 0.0, jnp.array(parser.values))[0] == pytest.approx(
        expected
    )


def test_python_models_come_from_entry_points(tmp_path, monkeypatch):
    (tmp_path / "cooling.py").write_text(
        "from prokf.models.plugins import PythonMotion, PythonSensor\n"
        "law = PythonMotion(lambda x, u, dt, k: -k * x, ['heat'], {'k': 1}, derivative=True)\n"
        "doubled = PythonSensor(lambda x: 2 * x, 1)\n"
    )
    (package := tmp_path / "cooling-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: cooling\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[prokf.models]\nlaw=cooling:law\ndoubled=cooling:doubled\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    plugins._installed.cache_clear()
    motion = {"type": "python", "name": "law", "params": {"k": 0.5}, "Q": 0}
    sensors = {"s": {"type": "python", "name": "doubled", "std": 1}}
    track = Track(walk(motion=motion, sensors=sensors, initial={"mean": [8], "cov": 1, "t": 0}))
    assert track.observe([0], 2).innovation == pytest.approx([-16 / np.e])
    with pytest.raises(Invalid, match=r"motion\.name: got 'lore'.*law"):
        build_model(walk(motion=motion | {"name": "lore"}))
