"""The schema of an export: a whole session as JSON, exact to the bit, to move it between stores.

`export.py` writes it and `importing.py` reads it. Null stands for NaN or infinity. The classes have
comments in place of docstrings, which would become part of the OpenAPI document.
"""

from typing import Annotated, Any, Literal

from pydantic import Field

from prokf.record import EDITION
from prokf.spec.base import Strict
from prokf.tracks.estimates.fields import Answers
from prokf.tracks.requests.operations import FIRST_REVISION
from prokf.tracks.state.config import LAST_REVISION
from prokf.tracks.state.migration import BEFORE_REVISIONS
from prokf.tracks.stepping.starting import MAX_WAITING_READINGS

TOP_LEVEL_INPUTS = {"noise": "noise", "u": "u", "at": "site"}
"""The inputs that have a key of their own in an exported entry, and that key. Any others are under
`given`."""

HexWords = Annotated[str, Field(pattern="^([0-9a-f]{16})*$")]
"""Bytes in hexadecimal, in whole words of eight."""
Numbers = Annotated[list[float | None], Field(fail_fast=True)]
Seq = Annotated[int, Field(ge=0, lt=2**52)]
Count = Annotated[int, Field(ge=0, lt=2**31)]
Revision = Annotated[int, Field(ge=0, le=LAST_REVISION)]


# A `record.Rival`.
class ExportedRival(Strict):
    t: float | None
    state: Numbers
    sensor: Count
    needs: Count
    life: Count
    is_displaced: bool
    agreed: Count
    age: Count


# A `record.Reading` that waits for the track to start.
class ExportedReading(Strict):
    sensor: Count
    t: float | None
    y: Numbers
    noise: Numbers
    at: Numbers
    own: dict[Literal["params", "H"], Numbers] = Field({})


# A `record.Point`. Format 1 has none of the fields with a default, here or in an entry.
class ExportedPoint(Strict):
    started: bool
    state: Numbers
    revision: Revision = BEFORE_REVISIONS
    flags: Annotated[int, Field(ge=0, lt=2**32)] | None = None
    edition: Annotated[int, Field(ge=3, le=EDITION)] | None = None
    is_whole: bool = Field(True, description="If not, `state` has only what was reported.")
    watched: HexWords = ""
    parts: Answers | None = None
    rival: ExportedRival | None = None
    waiting: Annotated[list[ExportedReading], Field(max_length=MAX_WAITING_READINGS)] = Field([])


# A `record.Rewind`, with the point at the operation's own time.
class ExportedRewind(ExportedPoint):
    to: float
    toggled: Annotated[list[Annotated[int, Field(gt=-(2**52), lt=2**52)]], Field(fail_fast=True)]


# An `Entry`, with the present point after it. `at` is its operation's time, and `t` its point's.
class ExportedEntry(ExportedPoint):
    seq: Seq
    kind: Literal["start", "observe", "update", "predict_to", "predict_by", "retune"]
    status: Literal["applied", "late", "missing"]
    at: float | None
    sensor: str
    y: Numbers
    noise: Numbers
    u: Numbers
    id: Annotated[str, Field(min_length=1, max_length=128)] | None
    t: float | None
    converged: bool
    scores: Numbers
    held: float | None
    rewind: ExportedRewind | None
    spare: Count
    spare_until: Seq
    site: Numbers = Field([])
    given: dict[str, Numbers] = Field({})
    notice: Annotated[str, Field(max_length=1000)] | None = None
    received: Annotated[int, Field(ge=0, lt=2**32)] = 0


# The whole document. `earlier` has the specs of earlier revisions, and `recent_ids` the hashes of
# recent observation ids.
class Export(Strict):
    format: Literal[1, 2, 3]
    session: str
    spec: dict[str, Any]
    revision: Annotated[Revision, Field(ge=FIRST_REVISION)] = FIRST_REVISION
    earlier: dict[Annotated[str, Field(pattern="^[1-9][0-9]{0,4}$")], dict[str, Any]] = Field({})
    entries: Annotated[list[ExportedEntry], Field(min_length=1, fail_fast=True)]
    recent_ids: HexWords
