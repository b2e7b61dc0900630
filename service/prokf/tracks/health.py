"""Whether a session's recent readings fit its noise settings."""

from collections.abc import Sequence
from typing import Any

from prokf.record import Entry, Kind
from prokf.tracks.estimates import count_observed, surprise_threshold

WINDOW = 100
FEWEST_READINGS = 20


def assess(log: Sequence[Entry]) -> dict[str, Any]:
    readings = surprises = 0
    total = expected = 0.0
    for entry in reversed(log):
        if entry.operation.kind == Kind.START:
            break
        if entry.point.scores:
            nis, _, *innovation = memoryview(entry.point.scores).cast("d").tolist()
            components = count_observed(innovation)
            readings += 1
            surprises += nis > surprise_threshold(components)
            # Capped, so that one wild reading counts as a surprise and not as wrong noise.
            total += min(nis, surprise_threshold(components))
            expected += components
    ratio = total / expected if readings else None
    if ratio is None or readings < FEWEST_READINGS:
        verdict = "too_few_readings"
    else:
        verdict = "noise_too_low" if ratio > 2 else "noise_too_high" if ratio < 1 / 3 else "ok"
    return {
        "readings": readings,
        "nis_ratio": ratio,
        "surprise_share": surprises / readings if readings else None,
        "verdict": verdict,
    }
