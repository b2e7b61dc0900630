"""Answers and a reading's own numbers as columns."""

import csv
import json

import numpy as np
import pandas as pd
import pytest

import prokf
from prokf.cli.main import main
from prokf_client._frames import to_columns
from tests.answers.test_watchers import gauge

LEVELS = pd.DataFrame({"t": np.arange(60.0), "level": np.repeat([0.0, 50], 30)})
ENTER = [{"type": "enter", "zone": "high", "t": 31}]


def test_a_frame_gains_a_column_for_each_answer():
    result = prokf.filter(LEVELS, gauge())
    assert list(result)[-5:] == ["rise", "fall", "high_inside", "high_chance", "events"]
    assert result.rise.iloc[-1] == pytest.approx(50)
    assert result.high_inside.tolist() == [False] * 31 + [True] * 29
    assert json.loads(result.events[31]) == ENTER
    assert result.events.count() == 2


def test_so_does_a_file(tmp_path):
    paths = [tmp_path / name for name in ("in.csv", "spec.json", "out.csv")]
    LEVELS.to_csv(paths[0], index=False)
    paths[1].write_text(json.dumps(gauge()))
    main(["filter", str(paths[0]), "--spec", str(paths[1]), "-o", str(paths[2])])
    rows = list(csv.DictReader(paths[2].read_text().splitlines()))
    assert [row["high_inside"] for row in rows[30:32]] == ["0", "1"]
    assert (rows[30]["events"], json.loads(rows[31]["events"])) == ("", ENTER)


@pytest.mark.parametrize(
    ("frame", "names", "expected"),
    [
        ({"a": [2, None]}, {"params": "a"}, {"params": [{"a": 2}, None]}),
        (
            {"a": [2, None], "b": [3, 4]},
            {"params": {"x": "a", "z": "b"}},
            {"params": [{"x": 2, "z": 3}, {"z": 4}]},
        ),
        ({"params": [{"a": 2}, None]}, {}, {"params": [{"a": 2}, None]}),
        ({"a": [2, None], "b": [1, None]}, {"H": ["a", "b"]}, {"H": [[[2, 1]], None]}),
        ({"H": [[[2, 1]], None]}, {}, {"H": [[[2, 1]], None]}),
        ({"H": [55, 56], "params": ["on", "off"]}, {}, {}),
    ],
)
def test_params_and_h_from_columns(frame, names, expected):
    assert to_columns({"y": [1, 2], **frame}, names) == {"y": [[1], [2]], **expected}
