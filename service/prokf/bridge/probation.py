"""Until a first reading is stored, it may be the flags that are wrong, and not the messages."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import structlog

from prokf.bridge.batches import Batch
from prokf.bridge.tally import Tally
from prokf.errors import Invalid
from prokf_client import Client, NotFoundError, ProkfError

MOST_SESSIONS_READ = 1000

log = structlog.get_logger()


def sensors_of(spec: Any) -> Mapping[str, Any] | None:
    """None unless there is a spec that lists them."""
    sensors = spec.get("sensors") if isinstance(spec, dict) else None
    return sensors if isinstance(sensors, dict) else None


def check_sensor(spec: Any, sensor: str | None, names_fields: bool) -> None:
    """Where flags name a payload's fields, the payload cannot name its sensor."""
    if not (sensors := sensors_of(spec)):
        return
    if sensor not in sensors if sensor else names_fields and len(sensors) > 1:
        raise Invalid(f"--sensor: got {sensor!r}, expected one of {list(sensors)}, as in --spec")


class Probation:
    def __init__(
        self, client: Client, sensor: str | None, prefix: str, tally: Tally, keeps_faults: bool
    ) -> None:
        """With `keeps_faults`, skipped messages go to a topic of their own and are not used up."""
        self._client, self._sensor, self._prefix = client, sensor, prefix
        self._counts, self._keeps_faults = tally.counts, keeps_faults
        self._is_doubting = self._has_searched = False

    def doubts(self, batch: Batch) -> bool:
        """Whether its acknowledgement should wait. Raises if a flag is certainly wrong."""
        if self._counts["stored"] or self._counts["duplicates"]:
            return False
        reasons = [fault.why for fault in batch.faults if fault.blames_flags]
        if refusal := next((why for why in reasons if why.startswith("sensor: ")), None):
            self._find_sensor(refusal)
        if self._keeps_faults:
            reasons.clear()
        if "unnamed" in batch.ignored:
            reasons.append("its topic matches no --topic")
        if reasons and not self._is_doubting:
            self._is_doubting = True
            log.warning("nothing is stored yet, so check the flags", why=reasons[0])
        return self._is_doubting

    def _find_sensor(self, refusal: str) -> None:
        """One session without the sensor is one message's fault. It is the flag's if all are."""
        if not self._sensor or self._has_searched:
            return
        self._has_searched = True
        try:
            sessions = self._client.sessions(self._prefix, cov=False)
            for session in list(sessions)[:MOST_SESSIONS_READ]:
                with suppress(NotFoundError):
                    if self._sensor in self._client.session(session).read().spec.get("sensors", ()):
                        return
        except ProkfError:
            return
        if len(sessions) <= MOST_SESSIONS_READ:
            raise Invalid(f"--{refusal}; no session has such a sensor")
