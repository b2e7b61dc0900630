import dataclasses
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from prokf import installation
from prokf.answers.watchers import watchers_of
from prokf.filters import METHODS, linearize
from prokf.kernels import executables, fingerprint, runtime, step
from prokf.kernels.executables import Folder
from prokf.kernels.loop import RowLoop
from prokf.kernels.model import build_model
from prokf.models.plugins import PythonSensor
from tests.specs import ship

ANGLES = np.array([1.0, 7.0])
WRAPPED = [1, 7 - 2 * np.pi]
SPEC = {
    "motion": {"type": "constant_velocity", "axes": 2, "noise": 1},
    "sensors": {"gps": {"type": "position", "std": 1}},
}


@pytest.fixture
def work(tmp_path, monkeypatch):
    """Gives each test an empty folder, and lists what is traced and compiled."""
    monkeypatch.setattr(runtime, "_executables_dir", tmp_path)
    runtime.compiler_options()
    done, jit, compile = [], jax.jit, jax.stages.Lowered.compile
    monkeypatch.setattr(jax, "jit", lambda *args: done.append("trace") or jit(*args))
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *args: done.append("compile") or compile(*args)
    )
    return done


def wrapped():
    return np.asarray(executables.compiled(linearize.wrap_angle, ANGLES, True)(ANGLES))


def test_a_kept_kernel_is_neither_traced_nor_compiled_again(work):
    assert wrapped().tobytes() == wrapped().tobytes()
    assert work == ["trace", "compile"]


def test_a_change_elsewhere_in_the_source_costs_one_trace(work, monkeypatch):
    wrapped()
    monkeypatch.setattr(fingerprint, "_source", lambda: [("new.py", "")])
    assert [wrapped(), wrapped()] == [pytest.approx(WRAPPED)] * 2
    assert work == ["trace", "compile", "trace"]


def test_a_patched_constant_is_not_served_the_old_kernel(work, monkeypatch):
    wrapped()
    monkeypatch.setattr(step, "SURPRISE_CHANCE", 0.25)
    wrapped()
    assert work.count("trace") == 2


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-1] + b"?"])
def test_damaged_files_are_ignored_and_mended(work, tmp_path, damage):
    wrapped()
    for path in tmp_path.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [wrapped(), wrapped()] == [pytest.approx(WRAPPED)] * 2
    assert work == ["trace", "compile"] * 2


def test_a_folder_that_has_gone_costs_only_the_compile(work, tmp_path):
    tmp_path.rmdir()
    assert wrapped() == pytest.approx(WRAPPED)


def test_other_peoples_code_is_never_kept(work, tmp_path):
    for factor in (2, 3):
        kernel = executables.compiled(lambda x, factor=factor: factor * x, ANGLES, True)
        assert list(kernel(ANGLES)) == list(factor * ANGLES)
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_read_has_no_digest():
    shape = build_model(SPEC).shape
    disguised = wraps(step.step)(lambda *arguments: None)
    python = dataclasses.replace(shape, sensors=(PythonSensor(lambda x: x[:2], 2),))
    assert fingerprint.of_recipe(partial(step.step, shape))
    for value in (python, disguised, object(), {1}, jnp.sin, np.array([None])):
        assert fingerprint.of_recipe(partial(step.step, value)) is None


def test_every_field_of_a_shape_is_in_its_digest():
    shape = build_model(SPEC).shape
    changed = [dataclasses.replace(shape, **{f.name: "other"}) for f in dataclasses.fields(shape)]
    methods = [build_model(SPEC | {"method": name}).shape for name in METHODS]
    shapes = [
        *changed,
        *methods,
        build_model(SPEC | {"method": {"type": "auto", "floor": False}}).shape,
    ]
    digests = {repr(fingerprint.describe(one)) for one in shapes}
    assert len(digests) == len(shapes)
    # Methods differ only in what their builders have captured.
    assert len({repr(fingerprint.describe(one.build_filter)) for one in methods}) == len(methods)


def test_flags_settings_and_the_processor_are_in_the_digest(monkeypatch):
    digests = [fingerprint.of_recipe(1)]
    with jax.default_matmul_precision("highest"):
        digests.append(fingerprint.of_recipe(1))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    digests.append(fingerprint.of_recipe(1))
    monkeypatch.setattr(fingerprint, "_cpu", lambda: "another")
    assert len({*digests, fingerprint.of_recipe(1)}) == 4


def test_source_counts_by_content_unless_it_changed_under_the_process(tmp_path, monkeypatch):
    here = fingerprint.of_recipe(1)
    shutil.copytree(installation.ROOT, tmp_path / "prokf")
    monkeypatch.setattr(installation, "ROOT", tmp_path / "prokf")
    assert fingerprint.of_recipe(1) is None
    monkeypatch.setattr(installation, "IMPORTED_AT", np.inf)
    (tmp_path / "prokf/api/app.py").write_text("")
    assert fingerprint.of_recipe(1) == here
    (tmp_path / "prokf/filters/pro.py").write_text("")
    assert fingerprint.of_recipe(1) not in (here, None)


def test_the_least_recently_used_files_make_room(tmp_path):
    folder = Folder(tmp_path, 25_000)
    for age, name in enumerate("ab"):
        folder.write(name, bytes(10_000))
        os.utime(tmp_path / name, (age, age))
    assert folder.read("a")
    folder.write("c", bytes(10_000))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c"]


def test_writers_that_race_leave_whole_files(tmp_path):
    def write_and_read(number):
        Folder(tmp_path, 10**7).write("a", bytes([number]) * 100_000)
        return Folder(tmp_path, 10**7).read("a")

    with ThreadPoolExecutor(4) as threads:
        assert all(len(set(read)) == 1 for read in threads.map(write_and_read, range(40)))


@pytest.mark.skipif(os.name == "nt", reason="has no such modes")
def test_a_folder_that_others_may_write_to_is_not_used(tmp_path):
    (tmp_path / "executables").mkdir()
    (tmp_path / "executables").chmod(0o777)
    code = "runtime.configure(Path(sys.argv[1])); print(runtime.executables_dir())"
    assert run(code, tmp_path) == "None"


def run(code, *arguments):
    start = "import sys; from pathlib import Path; from prokf.kernels import runtime\n"
    return subprocess.check_output([sys.executable, "-c", start + code, *arguments], text=True)[:-1]


def test_a_second_process_traces_only_what_calls_lapack(tmp_path):
    code = """
runtime.configure(Path(sys.argv[1]))
import jax, numpy as np
from prokf.filters.linalg import whitener
from prokf.kernels.executables import compiled
traced, jit = [], jax.jit
jax.jit = lambda function: traced.append(size) or jit(function)
for size in (2, 40):
    matrix = 4 * np.eye(size)
    assert compiled(whitener, matrix, False)(matrix).tolist() == (matrix / 8).tolist()
print(traced)
"""
    assert [run(code, tmp_path), run(code, tmp_path)] == ["[2, 40]", "[40]"]


def test_a_loop_is_optimised_or_not_whatever_ran_before(work):
    row = np.dtype([("chained", "<f8"), ("angle", "<f8")])
    rows = np.array([(0, 7)], row)
    with runtime.optimising(False):
        assert runtime.compiler_options()["xla_backend_optimization_level"] == 0
        work.clear()
        loop = RowLoop(linearize.wrap_angle, build_model(SPEC).shape, row, row)
        results = [loop(rows)]
        assert work.count("compile") == 1
    results += [loop(rows), loop(rows)]
    assert work.count("compile") == 2
    assert [result["angle"][0] for result in results] == pytest.approx([WRAPPED[1]] * 3)


@pytest.mark.parametrize(
    "spec",
    [
        {"motion": "series"},
        {"frame": "wgs84", "motion": "moving"},
        {"motion": {"type": "series", "jumps": {"least": 1}}, "totals": ["rise"]},
        ship("auto", totals=["distance"], zones={"yard": {"at": [50, 8], "radius": 100}}),
        {
            "motion": {"type": "expression", "states": ["x"], "next": {"x": "0.9 * x"}, "Q": 1},
            "sensors": {"gauge": {"type": "expression", "outputs": ["x"], "std": 1}},
        },
    ],
)
def test_built_in_kernels_can_be_kept(spec):
    model = build_model(spec)
    watchers = watchers_of(model)
    assert fingerprint.is_describable(model.shape, watchers and watchers.shape)
