"""The asynchronous client. What each call does is in `_calls`, which both twins share."""

import asyncio
from collections.abc import Iterable, Mapping
from typing import Any, Self, TypeVar, Unpack

import httpx

from prokf_client import _bulk
from prokf_client._calls import Call, Filters, Format, Horizon, Server
from prokf_client._encoding import Fields, Numbers, ObserveOptions, Spec, Time, UpdateOptions
from prokf_client._errors import APIError
from prokf_client._frames import ColumnNames, Library, Observations
from prokf_client._results import Columns, Estimate, Fit, SessionInfo
from prokf_client._stream import AsyncStream, Only
from prokf_client._transport import PerProcess, Trust

T = TypeVar("T")


class AsyncClient:
    """A `Client` for asyncio, with the same parameters and methods. All but `stream` are awaited.

    >>> async def main():
    ...     async with AsyncClient() as client:
    ...         await client.session("tank-1", motion="series")
    ...         return list(await client.sessions("tank-"))
    >>> asyncio.run(main())
    ['tank-1']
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
            lambda: httpx.AsyncClient(transport=httpx.AsyncHTTPTransport(proxy=proxy, verify=tls))
        )

    async def session(
        self, id: str | None = None, spec: Spec | None = None, **fields: Any
    ) -> "AsyncSession":
        """As `Client.session`."""
        return AsyncSession(self, await self._run(self._server.open(id, spec, fields)))

    async def sessions(
        self, prefix: str = "", *, cov: bool = True, **filters: Unpack[Filters]
    ) -> dict[str, Estimate | APIError]:
        """As `Client.sessions`."""
        return await self._run(self._server.sessions(prefix, cov, filters))

    async def sessions_geojson(
        self, prefix: str = "", **filters: Unpack[Filters]
    ) -> dict[str, Any]:
        """As `Client.sessions_geojson`."""
        return await self._run(self._server.sessions_geojson(prefix, filters))

    async def delete_sessions(self, prefix: str) -> int:
        """As `Client.delete_sessions`."""
        return await self._run(self._server.delete_sessions(prefix))

    async def retune_sessions(self, prefix: str, patch: Spec | None = None, **fields: Any) -> int:
        """As `Client.retune_sessions`."""
        return await self._run(self._server.retune_sessions(prefix, patch, fields))

    async def observe_fleet(
        self,
        observations: Observations,
        *,
        spec: Spec | None = None,
        cov: bool = True,
        fields: Fields = None,
        **names: Unpack[ColumnNames],
    ) -> list[Estimate | APIError]:
        """As `Client.observe_fleet`."""
        return await self._run(
            _bulk.observe_fleet(self._server, observations, names, spec, cov, fields)
        )

    async def observe_columns(
        self,
        frame: Any,
        *,
        spec: Spec | None = None,
        cov: bool = True,
        fields: Fields = None,
        **names: Unpack[ColumnNames],
    ) -> Columns:
        """As `Client.observe_columns`."""
        return await self._run(_bulk.observe_columns(self._server, frame, names, spec, cov, fields))

    async def fit(
        self,
        spec: Spec,
        observations: Observations,
        *,
        robust: bool = True,
        std_is_guess: bool = False,
        **names: Unpack[ColumnNames],
    ) -> Fit:
        """As `Client.fit`."""
        return await self._run(self._server.fit(spec, observations, names, robust, std_is_guess))

    async def import_session(
        self, export: Mapping[str, Any], id: str | None = None
    ) -> "AsyncSession":
        """As `Client.import_session`."""
        return AsyncSession(self, await self._run(self._server.restore(export, id)))

    def stream(
        self, prefix: str = "", *, spec: Spec | None = None, cov: bool = True, only: Only = None
    ) -> AsyncStream:
        """As `Client.stream`."""
        return AsyncStream(self._server, prefix=prefix, spec=spec, cov=cov, only=only)

    async def close(self) -> None:
        """As `Client.close`."""
        await self._http.get().aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _run(self, call: Call[T]) -> T:
        reply: httpx.Response | httpx.RequestError | None = None
        while True:
            try:
                wanted = call.send(reply)
                if isinstance(wanted, httpx.Request):
                    reply = await self._http.get().send(wanted)
                else:
                    await asyncio.sleep(wanted)
            except httpx.RequestError as error:
                reply = error
            except StopIteration as finished:
                return finished.value


class AsyncSession:
    """A `Session` for asyncio, from `AsyncClient.session`. All methods but `stream` are awaited.

    >>> async def main():
    ...     async with AsyncClient() as client:
    ...         tank = await client.session("tank-1", motion="series")
    ...         return (await tank.observe(4, t=0)).mean
    >>> asyncio.run(main())
    [4.0]
    """

    def __init__(self, client: AsyncClient, id: str) -> None:
        self.id, self._server, self._run = id, client._server, client._run

    async def observe(
        self,
        y: Numbers,
        t: Time = None,
        *,
        fields: Fields = None,
        **options: Unpack[ObserveOptions],
    ) -> Estimate:
        """As `Session.observe`."""
        return await self._run(
            self._server.change(self.id, "observations", fields, y=y, t=t, **options)
        )

    async def observe_many(
        self,
        observations: Observations,
        *,
        cov: bool = True,
        split: bool = True,
        fields: Fields = None,
        **names: Unpack[ColumnNames],
    ) -> list[Estimate]:
        """As `Session.observe_many`."""
        call = _bulk.observe_many(self._server, self.id, observations, names, cov, split, fields)
        return await self._run(call)

    async def predict(
        self,
        dt: Horizon | None = None,
        *,
        t: Time = None,
        u: Numbers | None = None,
        fields: Fields = None,
    ) -> Estimate:
        """As `Session.predict`."""
        return await self._run(self._server.change(self.id, "predict", fields, dt=dt, t=t, u=u))

    async def update(
        self, y: Numbers, *, fields: Fields = None, **options: Unpack[UpdateOptions]
    ) -> Estimate:
        """As `Session.update`."""
        return await self._run(self._server.change(self.id, "update", fields, y=y, **options))

    async def reset(self, initial: Spec | None = None, *, fields: Fields = None) -> Estimate:
        """As `Session.reset`."""
        return await self._run(self._server.change(self.id, "reset", fields, initial=initial))

    async def retune(self, patch: Spec | None = None, **fields: Any) -> SessionInfo:
        """As `Session.retune`."""
        return await self._run(self._server.retune(self.id, patch, fields))

    async def read(self) -> SessionInfo:
        """As `Session.read`."""
        return await self._run(self._server.read(self.id))

    async def forecast(
        self,
        dt: Horizon,
        *,
        u: Numbers | None = None,
        levels: Numbers | None = None,
        sensor: str | None = None,
    ) -> Estimate:
        """As `Session.forecast`."""
        return (await self.forecast_many([dt], u=u, levels=levels, sensor=sensor))[0]

    async def forecast_many(
        self,
        dts: Iterable[Horizon],
        *,
        u: Numbers | None = None,
        levels: Numbers | None = None,
        sensor: str | None = None,
    ) -> list[Estimate]:
        """As `Session.forecast_many`."""
        return await self._run(self._server.forecast(self.id, dts, u, levels, sensor))

    async def history(
        self,
        after: int = 0,
        *,
        smooth: bool = False,
        cov: bool = True,
        since: Time = None,
        until: Time = None,
    ) -> list[Estimate]:
        """As `Session.history`."""
        query = {"after": after, "smooth": smooth, "cov": cov, "since": since, "until": until}
        return await self._run(self._server.history(self.id, **query))

    async def history_frame(
        self,
        library: Library = "pandas",
        *,
        smooth: bool = False,
        since: Time = None,
        until: Time = None,
    ) -> Any:
        """As `Session.history_frame`."""
        query = {"smooth": smooth, "since": since, "until": until}
        return await self._run(self._server.history_frame(self.id, library, **query))

    async def history_as(
        self, format: Format, *, smooth: bool = False, since: Time = None, until: Time = None
    ) -> str:
        """As `Session.history_as`."""
        return await self._run(self._server.history_as(self.id, format, since, until, smooth))

    async def export(self) -> dict[str, Any]:
        """As `Session.export`."""
        return await self._run(self._server.export(self.id))

    async def delete(self) -> None:
        """As `Session.delete`."""
        await self._run(self._server.delete(self.id))

    def stream(
        self, after: int | None = None, *, cov: bool = True, only: Only = None
    ) -> AsyncStream:
        """As `Session.stream`."""
        return AsyncStream(self._server, session=self.id, after=after, cov=cov, only=only)
