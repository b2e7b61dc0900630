"""The blocking client. What each call does is in `_calls`, which both twins share."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, TypeVar, Unpack

import httpx

from prokf_client import _bulk
from prokf_client._calls import Call, Filters, Format, Horizon, Server, SessionCalls
from prokf_client._encoding import Fields, Numbers, ObserveOptions, Spec, Time, UpdateOptions
from prokf_client._errors import APIError
from prokf_client._frames import ColumnNames, Library, Observations
from prokf_client._results import Columns, Estimate, Fit, SessionInfo
from prokf_client._stream import AsyncStream, Only
from prokf_client._sync_stream import Stream
from prokf_client._transport import PerProcess, Trust

T = TypeVar("T")


class Client:
    """`url` and `api_key` default to PROKF_URL and PROKF_API_KEY.

    A failure that may pass is retried for `retry_for` seconds, and never applied twice.
    `verify` is the PEM file of a private certificate authority, or an `ssl.SSLContext`.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float = 120,
        retry_for: float = 10,
        verify: Trust = None,
    ) -> None:
        self._server = Server.at(url, api_key, timeout, retry_for, verify)
        proxy, tls = self._server.proxy, self._server.tls or True
        self._http = PerProcess(
            lambda: httpx.Client(transport=httpx.HTTPTransport(proxy=proxy, verify=tls))
        )

    def session(self, id: str | None = None, spec: Spec | None = None, **fields: Any) -> "Session":
        """With a spec, as a dict or as keywords, create the session unless it exists."""
        return Session(self, self._run(self._server.open(id, spec, fields)))

    def sessions(
        self, prefix: str = "", *, cov: bool = True, **filters: Unpack[Filters]
    ) -> dict[str, Estimate | APIError]:
        """Each session's present estimate, or why it cannot be read."""
        return self._run(self._server.sessions(prefix, cov, filters))

    def sessions_geojson(self, prefix: str = "", **filters: Unpack[Filters]) -> dict[str, Any]:
        """The same sessions as a FeatureCollection."""
        return self._run(self._server.sessions_geojson(prefix, filters))

    def delete_sessions(self, prefix: str) -> int:
        """Remove every session whose id starts so, and count them."""
        return self._run(self._server.delete_sessions(prefix))

    def retune_sessions(self, prefix: str, patch: Spec | None = None, **fields: Any) -> int:
        """Merge a patch into the spec of every session whose id starts so, and count them."""
        return self._run(self._server.retune_sessions(prefix, patch, fields))

    def observe_fleet(
        self,
        observations: Observations,
        *,
        spec: Spec | None = None,
        cov: bool = True,
        fields: Fields = None,
        **names: Unpack[ColumnNames],
    ) -> list[Estimate | APIError]:
        """Each observation names its `session`, and fails alone. `spec` creates missing ones."""
        return self._run(_bulk.observe_fleet(self._server, observations, names, spec, cov, fields))

    def observe_columns(
        self,
        frame: Any,
        *,
        spec: Spec | None = None,
        cov: bool = True,
        fields: Fields = None,
        **names: Unpack[ColumnNames],
    ) -> Columns:
        """As `observe_fleet`, and faster: a frame or a dict of columns in, and columns out."""
        return self._run(_bulk.observe_columns(self._server, frame, names, spec, cov, fields))

    def fit(
        self,
        spec: Spec,
        observations: Observations,
        *,
        robust: bool = True,
        std_is_guess: bool = False,
        **names: Unpack[ColumnNames],
    ) -> Fit:
        """The spec with its noise fitted to a recording. Only a guessed `std` may shrink."""
        return self._run(self._server.fit(spec, observations, names, robust, std_is_guess))

    def import_session(self, export: Mapping[str, Any], id: str | None = None) -> "Session":
        return Session(self, self._run(self._server.restore(export, id)))

    def stream(
        self, prefix: str = "", *, spec: Spec | None = None, cov: bool = True, only: Only = None
    ) -> Stream:
        """The changes of all sessions under `prefix`. `spec` creates those sent to but missing."""
        return Stream(AsyncStream(self._server, prefix=prefix, spec=spec, cov=cov, only=only))

    def close(self) -> None:
        self._http.get().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, call: Call[T]) -> T:
        reply: httpx.Response | httpx.RequestError | None = None
        while True:
            try:
                wanted = call.send(reply)
                if isinstance(wanted, httpx.Request):
                    reply = self._http.get().send(wanted)
                else:
                    time.sleep(wanted)
            except httpx.RequestError as error:
                reply = error
            except StopIteration as finished:
                return finished.value


class BaseSession:
    """The calls that a session on a server shares with `prokf.Session`."""

    def __init__(self, id: str, server: SessionCalls, run: Callable[[Call[Any]], Any]) -> None:
        self.id, self._server, self._run = id, server, run

    def observe(
        self,
        y: Numbers,
        t: Time = None,
        *,
        fields: Fields = None,
        **options: Unpack[ObserveOptions],
    ) -> Estimate:
        """Predict to `t`, by default the server's clock, then correct.

        With `fields`, here and in the other calls that step, the estimate has only those.
        """
        return self._run(self._server.change(self.id, "observations", fields, y=y, t=t, **options))

    def observe_many(
        self,
        observations: Observations,
        *,
        cov: bool = True,
        split: bool = True,
        fields: Fields = None,
        **names: Unpack[ColumnNames],
    ) -> list[Estimate]:
        """Apply all of the observations or none.

        Too many for one request go in parts, in time order, each of them whole or not at all. An
        error then has what came before it in `stored`. With `split=False` they are refused.
        """
        call = _bulk.observe_many(self._server, self.id, observations, names, cov, split, fields)
        return self._run(call)

    def predict(
        self,
        dt: Horizon | None = None,
        *,
        t: Time = None,
        u: Numbers | None = None,
        fields: Fields = None,
    ) -> Estimate:
        return self._run(self._server.change(self.id, "predict", fields, dt=dt, t=t, u=u))

    def update(
        self, y: Numbers, *, fields: Fields = None, **options: Unpack[UpdateOptions]
    ) -> Estimate:
        """Correct at the present time, with no prediction."""
        return self._run(self._server.change(self.id, "update", fields, y=y, **options))

    def reset(self, initial: Spec | None = None, *, fields: Fields = None) -> Estimate:
        return self._run(self._server.change(self.id, "reset", fields, initial=initial))

    def retune(self, patch: Spec | None = None, **fields: Any) -> SessionInfo:
        """Merge a dict or keywords into the spec, where None removes. The track carries on."""
        return self._run(self._server.retune(self.id, patch, fields))

    def read(self) -> SessionInfo:
        return self._run(self._server.read(self.id))

    def forecast(
        self,
        dt: Horizon,
        *,
        u: Numbers | None = None,
        levels: Numbers | None = None,
        sensor: str | None = None,
    ) -> Estimate:
        """Look ahead and change nothing. `levels` adds `intervals` for `sensor`'s next reading."""
        return (self.forecast_many([dt], u=u, levels=levels, sensor=sensor))[0]

    def forecast_many(
        self,
        dts: Iterable[Horizon],
        *,
        u: Numbers | None = None,
        levels: Numbers | None = None,
        sensor: str | None = None,
    ) -> list[Estimate]:
        return self._run(self._server.forecast(self.id, dts, u, levels, sensor))

    def history(
        self,
        after: int = 0,
        *,
        smooth: bool = False,
        cov: bool = True,
        since: Time = None,
        until: Time = None,
    ) -> list[Estimate]:
        """The kept estimates, in time order."""
        query = {"after": after, "smooth": smooth, "cov": cov, "since": since, "until": until}
        return self._run(self._server.history(self.id, **query))

    def history_frame(
        self,
        library: Library = "pandas",
        *,
        smooth: bool = False,
        since: Time = None,
        until: Time = None,
    ) -> Any:
        """The history with a column for each state and its standard deviation."""
        query = {"smooth": smooth, "since": since, "until": until}
        return self._run(self._server.history_frame(self.id, library, **query))

    def history_as(
        self, format: Format, *, smooth: bool = False, since: Time = None, until: Time = None
    ) -> str:
        """The history as the text of a file."""
        return self._run(self._server.history_as(self.id, format, since, until, smooth))

    def export(self) -> dict[str, Any]:
        return self._run(self._server.export(self.id))

    def delete(self) -> None:
        self._run(self._server.delete(self.id))


class Session(BaseSession):
    """One tracked thing."""

    _server: Server

    def __init__(self, client: Client, id: str) -> None:
        super().__init__(id, client._server, client._run)

    def stream(self, after: int | None = None, *, cov: bool = True, only: Only = None) -> Stream:
        """Every change behind seq `after`, or from now on."""
        return Stream(AsyncStream(self._server, session=self.id, after=after, cov=cov, only=only))
