"""The blocking client. What each call does is in `_calls`, which both twins share."""

import time
from collections.abc import Mapping
from typing import Any, Self, TypeVar, Unpack

import httpx

from prokf_client import _bulk
from prokf_client._calls import Call, Filters, Server
from prokf_client._encoding import Fields, Spec
from prokf_client._errors import APIError
from prokf_client._frames import ColumnNames, Observations
from prokf_client._results import Columns, Estimate, Fit
from prokf_client._session import BaseSession
from prokf_client._stream import AsyncStream, Only
from prokf_client._sync_stream import Stream
from prokf_client._transport import PerProcess, Trust

T = TypeVar("T")


class Client:
    """The connection to a server. It may be used after `os.fork()`; an open stream may not.

    Requests and streams take the same proxy: HTTP_PROXY or HTTPS_PROXY by the URL's scheme, else
    ALL_PROXY, unless NO_PROXY names the host.

    Args:
        url: By default PROKF_URL, or else port 8000 on this machine.
        api_key: By default PROKF_API_KEY.
        timeout: Seconds to wait for one reply.
        retry_for: Seconds for which a broken connection, a 429 or a 503 is retried. Nothing is
            applied twice. A longer `Retry-After` raises at once.
        verify: The PEM file of a private certificate authority, or an `ssl.SSLContext`.

    The methods' examples carry on from this one.

    >>> client = Client()
    >>> spec = {
    ...     "motion": {"type": "random_walk", "noise": 1},
    ...     "sensors": {"gauge": {"type": "position", "std": 1}},
    ... }
    >>> client.session("tank-1", spec).observe(4, t=0).mean
    [4.0]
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
        """A session, which is created if a spec is given and it does not exist.

        Args:
            id: By default a generated one, under the key's prefix.
            spec: As a dict. Its keys may also come as keywords, in `fields`.

        >>> client.session("tank-2", spec, history=16).read().spec["history"]
        16
        """
        return Session(self, self._run(self._server.open(id, spec, fields)))

    def sessions(
        self, prefix: str = "", *, cov: bool = True, **filters: Unpack[Filters]
    ) -> dict[str, Estimate | APIError]:
        """Each session's present estimate by its id, or why it cannot be read.

        Args:
            prefix: Only the ids that start so.
            cov: Whether to fetch the covariances.
            filters: `bbox`, `silent_for`, `surprising` and `alarm`, as the API has them.

        >>> client.sessions("tank-", surprising=False)["tank-1"].mean
        [4.0]
        """
        return self._run(self._server.sessions(prefix, cov, filters))

    def sessions_geojson(self, prefix: str = "", **filters: Unpack[Filters]) -> dict[str, Any]:
        """What `sessions` finds for `prefix` and `filters`, as a FeatureCollection.

        >>> len(client.sessions_geojson("tank-")["features"])
        1
        """
        return self._run(self._server.sessions_geojson(prefix, filters))

    def delete_sessions(self, prefix: str) -> int:
        """Remove every session whose id starts with `prefix`, and count them.

        >>> client.delete_sessions("tank-")
        1
        """
        return self._run(self._server.delete_sessions(prefix))

    def retune_sessions(self, prefix: str, patch: Spec | None = None, **fields: Any) -> int:
        """Merge `patch` or `fields` into the spec of each session under `prefix`, and count them.

        >>> client.retune_sessions("tank-", motion={"noise": 2})
        1
        """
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
        """Step many sessions. Each observation gives its estimate, or its own error.

        Args:
            observations: Dicts that name their `session`, or a frame as for `observe_many`.
            spec: Creates the sessions that are missing.
            cov: Whether to fetch the covariances.
            fields: The only fields to fetch.
            names: The frame's column for each field, as `session="MMSI"`.

        >>> client.observe_fleet([{"session": "tank-2", "y": 7}], spec=spec)[0].mean
        [7.0]
        """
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
        """As `observe_fleet`, and faster: a `frame` or a dict of columns in, and columns out.

        `spec`, `cov`, `fields` and `names` are as there. With `fields=[]` only errors come back.

        >>> readings = {"tank": ["tank-2", "tank-3"], "y": [7, 9]}
        >>> client.observe_columns(readings, spec=spec, session="tank").columns["mean"]
        [[7.0], [9.0]]
        """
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
        """Fit the noise of a spec to a recording, or for `series` the periods.

        Args:
            spec: Of the right shape. Its noise may be wrong by many decades.
            observations: Dicts or a frame, as for `observe_many`. `session` tells tracks apart.
            robust: Whether to allow for outliers.
            std_is_guess: Lets a sensor's `std` shrink to its scatter. Otherwise it can only grow.
            names: The frame's column for each field.

        >>> fit = client.fit(spec, {"t": range(40), "y": [t * 7 % 11 for t in range(40)]})
        >>> fit.score_after > fit.score_before
        True
        """
        return self._run(self._server.fit(spec, observations, names, robust, std_is_guess))

    def import_session(self, export: Mapping[str, Any], id: str | None = None) -> "Session":
        """Create a session from an `export`, under `id` or else the id that it had.

        >>> client.import_session(client.session("tank-1").export(), "tank-2").read().estimate.mean
        [4.0]
        """
        return Session(self, self._run(self._server.restore(export, id)))

    def stream(
        self, prefix: str = "", *, spec: Spec | None = None, cov: bool = True, only: Only = None
    ) -> Stream:
        """The changes of all sessions whose ids start with `prefix`, from now on.

        Args:
            spec: Creates the sessions that are sent to but missing.
            cov: Whether to fetch the covariances.
            only: "surprising" for surprises and restarts alone, or "events" for the estimates that
                have an `alarm` or `events`. Such a stream cannot send.

        >>> with client.stream("tank-", spec=spec) as stream:
        ...     _ = stream.send(7, session="tank-2")
        ...     stream.receive().session
        'tank-2'
        """
        return Stream(AsyncStream(self._server, prefix=prefix, spec=spec, cov=cov, only=only))

    def close(self) -> None:
        """Close the connections, as leaving a `with` does."""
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


class Session(BaseSession):
    """One tracked thing on a server, from `Client.session`.

    The methods' examples carry on from this one.

    >>> tank = Client().session(
    ...     "tank-1",
    ...     motion={"type": "random_walk", "noise": 1},
    ...     sensors={"gauge": {"type": "position", "std": 1}},
    ... )
    >>> tank.observe(4, t=0).mean
    [4.0]
    """

    _server: Server

    def __init__(self, client: Client, id: str) -> None:
        super().__init__(id, client._server, client._run)

    def stream(self, after: int | None = None, *, cov: bool = True, only: Only = None) -> Stream:
        """Every change behind seq `after`, or from now on. `cov` and `only` are as the client's.

        >>> with tank.stream(after=0) as stream:
        ...     stream.receive().seq
        1
        """
        return Stream(AsyncStream(self._server, session=self.id, after=after, cov=cov, only=only))
