"""A session's spec in the form that steps use, with the earlier specs that its log still needs."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import orjson
from msgspec.structs import replace

from prokf import record
from prokf.answers.watchers import watchers_of
from prokf.errors import Conflict, Invalid, Unreadable
from prokf.kernels.model import Model, build_model, stored_model
from prokf.limits import Limits
from prokf.record import CHECKPOINT_STEPS, EDITION, Form, Point
from prokf.tracks.requests.operations import FIRST_REVISION, StepChecker
from prokf.tracks.requests.packing import RowPacker
from prokf.tracks.state import carrying
from prokf.tracks.state.deduplication import FEWEST_IDS

LAST_REVISION = 2**16 - 1
FEWEST_KEPT = 4
"""The fewest entries that a log keeps: enough to take back a bad timestamp."""
USUAL_NOTES_BYTES = 24
BYTES_PER_ANSWER = 16
"""The room in an entry for each number that watchers report, with its name."""
SMALL_PRIVATE = 0.25
"""Private state up to this share of an entry is kept in every one, which spares a second write."""

KernelGroup = tuple[int, int]
"""Identifies a filter's and its watchers' shapes. Specs with equal ones share kernel calls."""


def estimate_bytes(form: Form, with_cov: bool) -> int:
    """Return about the most that an estimate takes as JSON."""
    cov_numbers = form.states**2 if with_cov else 0
    return 300 + 22 * (form.states + cov_numbers + 2 * form.components)


class Config:
    """One revision of a spec: its model and watchers, and how much of its log is kept.

    Sessions with the same spec share one of these.
    """

    def __init__(
        self,
        model: Model,
        limits: Limits,
        revision: int = FIRST_REVISION,
        earlier: dict[str, Any] | None = None,
    ) -> None:
        """`earlier` has the specs from before retunes, by revision."""
        self.model = model
        self.limits = limits
        self.revision = revision
        self.earlier = earlier or {}
        self._earlier_configs: dict[int, Config] = {}
        self.stored = orjson.dumps({"format": record.FORMAT, **self.fields()})
        """The JSON that Redis holds."""

        self.checker = StepChecker(model, limits.magnitude)
        self.packer = RowPacker(model)
        self.packed_form = record.packed_form(model.shape.form)
        self.watchers = watchers = watchers_of(model)
        self.group: KernelGroup = id(model.shape), id(watchers.shape) if watchers else 0
        self.fresh_watched = watchers.fresh.tobytes() if watchers else b""
        """The watchers' state before any step."""
        self.state_bytes = 8 * model.shape.state_size, len(self.fresh_watched)
        """The sizes of the filter's state and of the watchers'."""

        answers = watchers.shape.report_slices[-1].stop if watchers else 0
        self._size_the_log(answers)
        self._price_a_step(answers)

    def _size_the_log(self, answers: int) -> None:
        """Work out which entries are checkpoints, and how many entries and ids are kept."""
        shape = self.model.shape
        reported = shape.form.notes_start + USUAL_NOTES_BYTES + BYTES_PER_ANSWER * answers
        private = 8 * (shape.state_size - shape.form.reported) + len(self.fresh_watched)
        self.checkpoint_steps = 1 if private <= SMALL_PRIVATE * reported else CHECKPOINT_STEPS
        """An entry is a checkpoint if its seq is a multiple of this."""
        self.entry_bytes = reported + private // self.checkpoint_steps
        """The mean size of an ordinary entry."""
        self._most_entries = max(self.limits.history_bytes // self.entry_bytes, FEWEST_KEPT)
        self.window = min(max(self.model.history + 1, FEWEST_KEPT), self._most_entries)
        """How many entries are kept: one more than the history, to replay its oldest step from."""
        self.remembered_ids = max(2 * self.window, FEWEST_IDS)
        self.largest_entry = 2 * self.limits.history_bytes // self.window
        """If entries are larger than this, fewer of them are kept."""
        self.trim_steps = CHECKPOINT_STEPS
        """The stored log starts at a seq that is a multiple of this, and so at a checkpoint."""
        if self.checkpoint_steps == 1 and not self.earlier:
            self.trim_steps = min(self.window // 64 + 1, CHECKPOINT_STEPS)

    def _price_a_step(self, answers: int) -> None:
        """Work out how much of the limits on one request a step uses up."""
        self._reply_bytes = [
            estimate_bytes(self.model.shape.form, with_cov) + 2 * BYTES_PER_ANSWER * answers
            for with_cov in (False, True)
        ]
        stored_share = self.entry_bytes / self.limits.change_bytes
        self.cost = tuple(
            max(stored_share, size / self.limits.reply_bytes) for size in self._reply_bytes
        )
        """A step's share of what one request may ask for, without and with `cov` in its reply."""

    def fields(self) -> dict[str, Any]:
        """Return the specs as they are stored and exported."""
        if self.revision == FIRST_REVISION and not self.earlier:
            return {"spec": self.model.spec}
        return {"spec": self.model.spec, "revision": self.revision, "earlier": self.earlier}

    @classmethod
    def read(cls, stored: bytes, limits: Limits) -> "Config":
        """Build a config from the JSON that Redis holds, or raise `Unreadable`."""
        try:
            document = orjson.loads(stored)
            if not 0 < document["format"] <= record.FORMAT or stored[:10] != b'{"format":':
                raise record.unreadable(document["format"])
            revision = document.get("revision", FIRST_REVISION)
            return cls(_read_model(document["spec"]), limits, revision, document.get("earlier"))
        except (ValueError, KeyError, TypeError):
            raise record.unreadable() from None

    def most_estimates(self, with_cov: bool) -> int:
        """Return how many estimates fit into one reply."""
        return max(self.limits.reply_bytes // self._reply_bytes[with_cov], 1)

    def kept(self, spare: int) -> int:
        """Return how many entries are kept, if late readings ask for `spare` more than usual."""
        return min(self.window + spare, self._most_entries)

    def at(self, revision: int) -> "Config":
        """Return the config of this or an earlier revision."""
        revision = revision or FIRST_REVISION
        if revision == self.revision:
            return self
        if revision not in self._earlier_configs:
            spec = self.earlier.get(str(revision))
            if spec is None:
                raise record.unreadable()
            self._earlier_configs[revision] = Config(_read_model(spec), self.limits, revision)
        return self._earlier_configs[revision]

    def model_at(self, revision: int) -> Model:
        return self.at(revision).model

    def has(self, revisions: Iterable[int]) -> bool:
        """Return whether the specs of all these revisions are still known."""
        return all(number == self.revision or str(number) in self.earlier for number in revisions)

    def revisions(self) -> list["Config"]:
        """Return this config, and those of the earlier specs that this server can still use."""
        configs = [self]
        for number in self.earlier:
            with suppress(Unreadable):
                configs.append(self.at(int(number)))
        return configs

    def patched(self, patch: Any, in_use: Iterable[int]) -> "Config":
        """Return the next revision, with a JSON merge patch applied; or this one if that is equal.

        `in_use` are the revisions that kept entries ran under. Other earlier specs are forgotten.
        """
        if not isinstance(patch, dict):
            raise Invalid("body: expected an object, the part of the spec to change")
        model = build_model(_merge_patch(self.model.spec, patch), self.limits)
        if model.spec == self.model.spec:
            return self
        carrying.check_can_carry_on(self.model, model)
        specs = {**self.earlier, str(self.revision): self.model.spec}
        needed = set(map(str, in_use))
        earlier = {number: spec for number, spec in specs.items() if number in needed}
        revision = self.revision % LAST_REVISION + 1
        if str(revision) in earlier or len(orjson.dumps(earlier)) > self.limits.history_bytes:
            raise Conflict(
                f"the history holds {len(earlier)} earlier specs, and has no room for more; "
                "reset the session, or wait until they have left it"
            )
        return Config(model, self.limits, revision, earlier)

    def carried(self, point: Point, revision: int) -> Point:
        """Return a whole point as today's code holds it under the given revision of the spec."""
        if point.edition != EDITION:
            own = self.at(point.revision)
            point = carrying.in_this_edition(own.model, point)
            point = replace(
                point, revision=own.revision, watched=own.fresh_watched, edition=EDITION
            )
        if point.revision == revision:
            return point
        old = self.at(point.revision)
        new = self.at(revision)
        watched = b""
        if new.watchers:
            watched = new.watchers.carried(old.watchers, np.frombuffer(point.watched)).tobytes()
        point = carrying.under_new_model(old.model, new.model, point)
        return replace(point, revision=revision, watched=watched)


def _read_model(spec: Any) -> Model:
    try:
        return stored_model(spec)
    except Invalid as why:
        raise Unreadable(f"this server cannot use the stored spec: {why.detail}") from None


def _merge_patch(target: Any, patch: Any) -> Any:
    """Apply a JSON merge patch, as RFC 7396 defines it."""
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = _merge_patch(merged.get(key), value)
    return merged
