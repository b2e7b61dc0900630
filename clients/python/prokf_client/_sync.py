"""The blocking client. What each call does is in `_calls`, which both twins share."""

import time
from collections.abc import Iterable, Mapping
from typing import Any, Self, TypeVar, Unpack

import httpx

from prokf_client._calls import Call, Horizon, Server, path_of
from prokf_client._encoding import Numbers, ObserveOptions, Spec, Time, UpdateOptions
from prokf_client._errors import APIError
from prokf_client._results import Estimate, Fit, SessionInfo
from prokf_client._stream import AsyncStream
from prokf_client._sync_stream import Stream

T = TypeVar("T")


class Client:
    """`url` and `api_key` default to PROKF_URL and PROKF_API_KEY.

    A failure that may pass is retried for `retry_for` seconds, and never applied twice.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float = 120,
        retry_for: float = 10,
    ) -> None:
        self._server = Server.at(url, api_key, timeout, retry_for)
        self._http = httpx.Client()

    def session(self, id: str | None = None, spec: Spec | None = None, **fields: Any) -> "Session":
        """With a spec, as a dict or as keywords, create the session unless it exists."""
        return Session(self, self._run(self._server.open(id, spec, fields)))

    def sessions(self, prefix: str = "", *, cov: bool = True) -> dict[str, Estimate | APIError]:
        """Each session's present estimate, or why it cannot be read."""
        return self._run(self._server.sessions(prefix, cov))

    def observe_fleet(
        self,
        observations: Iterable[Mapping[str, Any]],
        *,
        spec: Spec | None = None,
        cov: bool = True,
    ) -> list[Estimate | APIError]:
        """Each observation names its `session`, and fails alone. `spec` creates missing ones."""
        return self._run(self._server.observe_fleet(observations, spec, cov))

    def fit(
        self, spec: Spec, observations: Iterable[Mapping[str, Any]], *, robust: bool = True
    ) -> Fit:
        """The spec with its noise fitted to a recording."""
        return self._run(self._server.fit(spec, observations, robust))

    def import_session(self, export: Mapping[str, Any], id: str | None = None) -> "Session":
        return Session(self, self._run(self._server.restore(export, id)))

    def stream(self, prefix: str = "", *, spec: Spec | None = None, cov: bool = True) -> Stream:
        """The changes of all sessions under `prefix`. `spec` creates those sent to but missing."""
        return Stream(AsyncStream(self._server, prefix=prefix, spec=spec, cov=cov))

    def close(self) -> None:
        self._http.close()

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
                    reply = self._http.send(wanted)
                else:
                    time.sleep(wanted)
            except httpx.RequestError as error:
                reply = error
            except StopIteration as finished:
                return finished.value


class Session:
    """One tracked thing."""

    def __init__(self, client: Client, id: str) -> None:
        self.id, self._server, self._run = id, client._server, client._run

    def observe(self, y: Numbers, t: Time = None, **options: Unpack[ObserveOptions]) -> Estimate:
        """Predict to `t`, by default the server's clock, then correct."""
        return self._run(self._server.change(self.id, "observations", y=y, t=t, **options))

    def observe_many(
        self, observations: Iterable[Mapping[str, Any]], *, cov: bool = True
    ) -> list[Estimate]:
        """Apply all of the observations or none."""
        return self._run(self._server.observe_many(self.id, observations, cov))

    def predict(
        self, dt: Horizon | None = None, *, t: Time = None, u: Numbers | None = None
    ) -> Estimate:
        return self._run(self._server.change(self.id, "predict", dt=dt, t=t, u=u))

    def update(self, y: Numbers, **options: Unpack[UpdateOptions]) -> Estimate:
        """Correct at the present time, with no prediction."""
        return self._run(self._server.change(self.id, "update", y=y, **options))

    def reset(self, initial: Spec | None = None) -> Estimate:
        return self._run(self._server.change(self.id, "reset", initial=initial))

    def read(self) -> SessionInfo:
        return self._run(self._server.read(self.id))

    def forecast(self, dt: Horizon, *, u: Numbers | None = None) -> Estimate:
        """Look ahead and change nothing."""
        return (self.forecast_many([dt], u=u))[0]

    def forecast_many(self, dts: Iterable[Horizon], *, u: Numbers | None = None) -> list[Estimate]:
        return self._run(self._server.forecast(self.id, dts, u))

    def history(self, after: int = 0, *, smooth: bool = False, cov: bool = True) -> list[Estimate]:
        """The kept estimates, in time order."""
        return self._run(self._server.history(self.id, after, smooth, cov))

    def export(self) -> dict[str, Any]:
        return self._run(self._server.ask("GET", path_of(self.id, "export")))

    def delete(self) -> None:
        self._run(self._server.ask("DELETE", path_of(self.id)))

    def stream(self, after: int | None = None, *, cov: bool = True) -> Stream:
        """Every change behind seq `after`, or from now on."""
        return Stream(AsyncStream(self._server, session=self.id, after=after, cov=cov))
