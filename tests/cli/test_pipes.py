"""An open pipe is answered line by line."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from prokf.errors import Invalid
from prokf.tables import pipe
from prokf.tables.input.stdin import Inlet
from prokf.tables.options import Options
from tests.cli.test_commands import rows_of
from tests.tables.support import SAMPLES, read

SPEC = {
    "frame": "wgs84",
    "motion": {"type": "constant_velocity", "axes": 2, "noise": 0.01},
    "sensors": {"gps": {"type": "position", "std": 5}},
}
TPV = {"class": "TPV", "device": "/dev/gps0", "mode": 3, "lon": 8.2}
STREAMS = {
    "csv": (SAMPLES / "row-id.csv").read_text(),
    "titles": (SAMPLES / "campbell-toa5.dat").read_text(),
    "no fix at first": (SAMPLES / "no-fix.csv").read_text(),
    "nmea": (SAMPLES / "receiver.nmea").read_text(),
    "bare numbers": "1.5\n2.5\n2\n",
    "past midnight": "time,v\n23:59:58,1\n23:59:59,2\n00:00:01,3\n",
    "month first": "time,v\n01/31/2024 23:00,1\n02/01/2024 01:00,2\n",
    "json lines": "".join(f'{{"ts": {1715679000000 + k}, "v": {k}}}\n' for k in range(4)),
    "gpsd": "".join(
        json.dumps(report) + "\n"
        for report in [
            {"class": "VERSION", "release": "3.25"},
            {"class": "TPV", "device": "/dev/gps0", "mode": 1, "time": "2024-05-14T09:29:59Z"},
            TPV | {"time": "2024-05-14T09:30:00Z", "lat": 47.1, "climb": 0},
            {"class": "SKY", "satellites": []},
            TPV | {"time": "2024-05-14T09:30:01Z", "lat": 47.1001},
        ]
    ),
}


def line_by_line(text, notes, **options):
    lines = [[(k, line.encode())] for k, line in enumerate(text.splitlines(), 1)]
    return list(pipe.recordings([*lines, []], Options(**options), notes.append))


@pytest.mark.parametrize("name", STREAMS)
def test_lines_read_as_the_whole_does(name):
    whole, parts = read(STREAMS[name]), line_by_line(STREAMS[name], notes := [])
    assert [len(part.lines) for part in parts] == [1] * len(whole.lines)
    for field in ("times", "values", "lines"):
        joined = np.concatenate([getattr(part, field) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, field))
    assert {key for part in parts for key in part.tracks} == set(whole.tracks)
    assert not [note for note in notes if "warning" in note]


@pytest.mark.parametrize("count", [2, 5])
def test_nameless_columns_wait_to_show_which_is_the_time(count):
    parts = line_by_line("".join(f"{10 * k},1.5\n" for k in range(count)), [])
    assert np.concatenate([part.times for part in parts]).tolist() == [10 * k for k in range(count)]


def test_a_stream_waits_for_what_its_spec_needs():
    text = '{"t": 1, "battery": 80}\n{"t": 2, "lat": 47.1, "lon": 8.2}\n'
    (part,) = line_by_line(text, [], spec=SPEC)
    assert part.values[1].tolist() == [47.1, 8.2]
    with pytest.raises(Invalid, match="--date-order"):
        line_by_line("time,v\n01/02/2024 10:00,1\n", [])


def test_a_bad_line_does_not_end_a_stream():
    parts = line_by_line("t,v\n1,2\n2,x\n3,4,5\n4,5\n", notes := [])
    assert [part.times[0] for part in parts] == [1, 4]
    assert [note[:23] for note in notes[-2:]] == [f"warning: skipped line {k}" for k in (3, 4)]
    with pytest.raises(Invalid, match="no longitude"):
        line_by_line("t,lat\n1,2\n", [])


def test_a_pipe_that_ends_is_a_file():
    reading, writing = os.pipe()
    content = b"1,2\n" * 500_000

    def pour():
        with open(writing, "wb") as end:
            end.write(content)

    threading.Thread(target=pour).start()
    with open(reading, "rb") as end:
        inlet = Inlet(end)
        assert (inlet.has_ended, inlet.whole()) == (True, content)


def start(tmp_path, *words):
    (tmp_path / "spec.json").write_text(json.dumps(SPEC))
    command = [sys.executable, "-m", "prokf", *words, "-", "--spec", tmp_path / "spec.json"]
    ends = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, text=True, bufsize=1, **ends)


def test_filter_answers_each_fix_before_the_next(prokf, tmp_path):
    sentences, answers = STREAMS["nmea"].splitlines(keepends=True)[:8], []
    with start(tmp_path, "filter") as process:
        for first in range(0, 8, 2):
            process.stdin.write("".join(sentences[first : first + 2]))
            answers += [process.stdout.readline() for _ in range(1 if first else 2)]
        assert process.communicate()[0] == ""
    assert process.returncode == 0
    whole = rows_of(prokf("filter", SAMPLES / "receiver.nmea", "--spec", "spec.json"))
    for live, row in zip(rows_of("".join(answers)), whole[:4], strict=True):
        assert (list(live), live.pop("time")) == (list(row), row.pop("time"))
        assert list(map(float, live.values())) == pytest.approx(list(map(float, row.values())))


def test_replay_sends_each_row_before_the_next(server, client, name, tmp_path):
    header, *lines = STREAMS["csv"].splitlines(keepends=True)
    with (
        client.stream(name) as events,
        start(tmp_path, "replay", "--url", server.url, "--prefix", name) as process,
    ):
        process.stdin.write(header)
        readings = (event for event in events if getattr(event, "y", None))
        for line in lines[:3]:
            process.stdin.write(line)
            event, cells = next(readings), line.split(",")
            assert (event.session, event.y[0]) == (name + cells[1], float(cells[3]))
        assert "sent 3 rows" in process.communicate()[1]
    assert process.returncode == 0
