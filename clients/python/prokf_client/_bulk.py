"""Calls with many observations, which go in parts where one request cannot hold them."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from prokf_client._calls import Backoff, Call, Server, SessionCalls, estimate_or_error
from prokf_client._encoding import Fields, Spec, names_of, new_id, plain, request_body
from prokf_client._errors import TRANSIENT, APIError, ProkfError, from_problem, invalid
from prokf_client._frames import ColumnNames, Observations, to_columns, to_rows
from prokf_client._results import Columns, Estimate, to_estimate

LONGEST_PART = 25_000
"""What a server takes by default. Parts are halved for one that takes less."""
TOO_LARGE = 413

Errors = dict[int, APIError]


def observe_many(
    server: SessionCalls,
    session: str,
    observations: Observations,
    names: ColumnNames,
    cov: bool,
    split: bool,
    fields: Fields,
) -> Call[list[Estimate]]:
    rows = [request_body(row, server.request_id()) for row in to_rows(observations, names)]
    if any(row.pop("session", session) != session for row in rows):
        raise invalid(f"session: expected only {session!r}; observe_fleet takes several")
    path, wanted = server.path(session, "observations"), names_of(fields)

    def send(body: list[dict[str, Any]]) -> Call[list[Estimate]]:
        reply = yield from server.ask("POST", path, body, cov=cov, fields=wanted)
        return [to_estimate(item, wanted) for item in reply]

    try:
        return (yield from send(rows))
    except APIError as refusal:
        if refusal.status != TOO_LARGE or not split or len(rows) < 2:
            raise
    order, size = _in_time_order(rows), min(len(rows) // 2, LONGEST_PART)
    stored: dict[int, Estimate] = {}
    while part := order[len(stored) : len(stored) + size]:
        try:
            estimates = yield from send([rows[k] for k in part])
            stored.update(zip(part, estimates, strict=True))
        except ProkfError as error:
            if not (isinstance(error, APIError) and error.status == TOO_LARGE and len(part) > 1):
                raise _after_parts(error, part, stored) from None
            size = len(part) // 2
    return [stored[index] for index in range(len(rows))]


def _in_time_order(rows: list[dict[str, Any]]) -> list[int]:
    """So that no part is too late for the history that the parts before it leave."""
    try:
        return sorted(range(len(rows)), key=lambda index: _seconds(rows[index]["t"]))
    except (KeyError, TypeError, ValueError):
        return list(range(len(rows)))


def _seconds(t: Any) -> float:
    t = t if isinstance(t, int | float | str) else plain(t)
    if not isinstance(t, str):
        return float(t)
    moment = datetime.fromisoformat(t)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _after_parts(error: ProkfError, part: list[int], stored: dict[int, Estimate]) -> ProkfError:
    """The error as about the whole list, saying what was stored before it."""
    if isinstance(error, APIError):
        problem = dict(error.problem)
        if (item := problem.get("item")) is not None:
            problem["item"] = part[item]
            problem["detail"] = error.detail.replace(f"item {item}", f"item {part[item]}", 1)
        problem["detail"] += f" (the list went in parts, and {len(stored)} items were stored)"
        error = from_problem(problem)
    error.stored = stored
    return error


def observe_fleet(
    server: Server,
    observations: Observations,
    names: ColumnNames,
    spec: Spec | None,
    cov: bool,
    fields: Fields,
) -> Call[list[Estimate | APIError]]:
    rows = [request_body(row, new_id()) for row in to_rows(observations, names)]
    results: dict[int, Estimate | APIError] = {}
    wanted = names_of(fields)

    def send(part: list[int]) -> Call[Errors]:
        body = {"spec": spec, "observations": [rows[index] for index in part]}
        reply = yield from server.ask("POST", "/observations", body, cov=cov, fields=wanted)
        items = reply["results"] if "results" in reply else [{}] * len(part)
        for place, problem in reply.get("errors", {}).items():
            items[int(place)] = {"session": rows[part[int(place)]].get("session"), "error": problem}
        results.update(zip(part, (estimate_or_error(item, wanted) for item in items), strict=True))
        return {k: error for k in part if isinstance(error := results[k], APIError)}

    results |= yield from _send_all(send, len(rows), server.retry_for)
    return [results[index] for index in range(len(rows))]


def observe_columns(
    server: Server, frame: Any, names: ColumnNames, spec: Spec | None, cov: bool, fields: Fields
) -> Call[Columns]:
    columns = to_columns(frame, names)
    count, stem = len(columns["y"]), new_id()
    sessions = columns.setdefault("session", [None] * count)
    labels = columns.get("id") or [None] * count
    columns["id"] = [f"{stem}{k:x}" if label is None else label for k, label in enumerate(labels)]
    answers: dict[str, list[Any]] = {"session": list(sessions)}
    wanted = names_of(fields)

    def send(part: list[int]) -> Call[Errors]:
        is_whole = len(part) == count
        sent = columns if is_whole else {f: [c[k] for k in part] for f, c in columns.items()}
        body = {"spec": spec, "columns": sent}
        reply = yield from server.ask("POST", "/observations", body, cov=cov, fields=wanted)
        if is_whole:
            answers.update(reply["columns"])
        else:
            for field, values in reply["columns"].items():
                answer = answers.setdefault(field, [None] * count)
                for index, value in zip(part, values, strict=True):
                    answer[index] = value
        refused = {part[int(place)]: problem for place, problem in reply["errors"].items()}
        return {index: from_problem(problem, sessions[index]) for index, problem in refused.items()}

    if not count:
        yield from send([])  # the server still checks the spec
    errors = yield from _send_all(send, count, server.retry_for)
    if wanted is not None:
        # A field that no row has is not sent, and an older server sends them all.
        answers = {name: answers.get(name, [None] * count) for name in wanted.split(",") if name}
    return Columns(answers, errors)


def _send_all(
    send: Callable[[list[int]], Call[Errors]], count: int, retry_for: float
) -> Call[Errors]:
    """Sends rows that fail alone, and gives the errors that trying again did not cure."""
    errors: Errors = {}
    waiting, size, backoff = list(range(count)), LONGEST_PART, Backoff(retry_for)
    while part := waiting[:size]:
        try:
            failed = yield from send(part)
        except APIError as refusal:
            if refusal.status != TOO_LARGE or refusal.detail.startswith("spec"):
                raise
            failed = dict.fromkeys(part, refusal)
        for index in errors.keys() & part if errors else ():
            del errors[index]
        errors |= failed
        again = [index for index, error in failed.items() if error.status == TOO_LARGE]
        if len(part) == 1:
            again = []
        elif again:
            size = max(len(part) - len(again), len(part) // 2)
        if passing := [index for index, error in failed.items() if isinstance(error, TRANSIENT)]:
            try:
                yield backoff.after(failed[passing[0]])
                again += passing
            except APIError:
                pass  # time is up, so these keep their errors
        else:
            backoff.failures = 0
        waiting = sorted(again) + waiting[len(part) :]
    return dict(sorted(errors.items()))
