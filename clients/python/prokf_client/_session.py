"""The blocking calls on one session, whether a server answers them or this process."""

from collections.abc import Callable, Iterable
from typing import Any, Unpack

from prokf_client import _bulk
from prokf_client._calls import Call, Format, Horizon, SessionCalls
from prokf_client._encoding import Fields, Numbers, ObserveOptions, Spec, Time, UpdateOptions
from prokf_client._frames import ColumnNames, Library, Observations
from prokf_client._results import Estimate, SessionInfo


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
        """Predict to a time, then correct.

        Args:
            y: A number, a list or an array. NaN, None and `pandas.NA` are missing components.
            t: Seconds, ISO 8601, a datetime or a `numpy.datetime64`; with no zone it is UTC. By
                default the server's clock.
            fields: The only fields to fetch, which makes the answer a `PartialEstimate`.
            options: The rest of an observation: `sensor`, `std`, `R`, `u`, `at`, `params`, `H` and
                `id`.

        >>> round(tank.observe(5, t=1).mean[0], 1)
        4.5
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

        Args:
            observations: Dicts; or a pandas, polars or Arrow frame, or a dict of columns.
            cov: Whether to fetch the covariances.
            split: Too many for one request go in parts, in time order, each whole or not at all.
                An error then has the estimates before it in `stored`. False refuses them instead.
            fields: The only fields to fetch.
            names: The frame's column for each field, as `y=["east", "north"]`, or None for none.
                By default it is the column of that name; failing that, `t` is `time`, `timestamp`
                or an index of times, and `y` is `lat` and `lon`. `params=["price"]` takes each from
                the column of its name, and `params={"price": "Close"}` from another.
                `H=["price", "one"]` makes one row.

        >>> [each.t for each in tank.observe_many({"time": [1, 2], "level": [5, 6]}, y="level")]
        [1.0, 2.0]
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
        """Move on by `dt` or to `t`, under the control `u`. `fields` is as for `observe`.

        >>> tank.predict(3).std
        [2.0]
        """
        return self._run(self._server.change(self.id, "predict", fields, dt=dt, t=t, u=u))

    def update(
        self, y: Numbers, *, fields: Fields = None, **options: Unpack[UpdateOptions]
    ) -> Estimate:
        """Correct by `y` with no prediction. `fields` and `options` are as for `observe`.

        >>> tank.update(5).t
        0.0
        """
        return self._run(self._server.change(self.id, "update", fields, y=y, **options))

    def reset(self, initial: Spec | None = None, *, fields: Fields = None) -> Estimate:
        """Start again, from `initial` or as the spec says. `fields` is as for `observe`.

        >>> tank.reset({"mean": [9], "cov": 1}).mean
        [9.0]
        """
        return self._run(self._server.change(self.id, "reset", fields, initial=initial))

    def retune(self, patch: Spec | None = None, **fields: Any) -> SessionInfo:
        """Merge `patch` or `fields` into the spec, where None removes. The track carries on.

        >>> tank.retune(motion={"noise": 2}).estimate.mean
        [4.0]
        """
        return self._run(self._server.retune(self.id, patch, fields))

    def read(self) -> SessionInfo:
        """The spec, the states' names, the present estimate and the health.

        >>> tank.read().health.verdict
        'too_few_readings'
        """
        return self._run(self._server.read(self.id))

    def forecast(
        self,
        dt: Horizon,
        *,
        u: Numbers | None = None,
        levels: Numbers | None = None,
        sensor: str | None = None,
    ) -> Estimate:
        """Look ahead and change nothing.

        Args:
            dt: Seconds or a timedelta; for stepped motion, steps.
            u: The control meanwhile.
            levels: Chances, for each of which `intervals` says where a reading would lie.
            sensor: Whose reading, where the spec has several.

        >>> round(tank.forecast(2, levels=[0.95]).intervals[0]["high"][0], 1)
        7.9
        """
        return (self.forecast_many([dt], u=u, levels=levels, sensor=sensor))[0]

    def forecast_many(
        self,
        dts: Iterable[Horizon],
        *,
        u: Numbers | None = None,
        levels: Numbers | None = None,
        sensor: str | None = None,
    ) -> list[Estimate]:
        """A `forecast` for each of `dts`, with the same `u`, `levels` and `sensor`.

        >>> [each.std for each in tank.forecast_many([3, 8])]
        [[2.0], [3.0]]
        """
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
        """The kept estimates, in time order.

        Args:
            after: The seq to continue behind.
            smooth: Whether to use later readings too.
            cov: Whether to fetch the covariances.
            since, until: Times, inclusive.

        >>> [each.y for each in tank.history()]
        [[4.0]]
        """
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
        """The `history`, with a column for each state and its standard deviation.

        `library` is "pandas", "polars" or "pyarrow". `smooth`, `since` and `until` are as there.

        >>> tank.history_frame()["x_std"].tolist()
        [1.0]
        """
        query = {"smooth": smooth, "since": since, "until": until}
        return self._run(self._server.history_frame(self.id, library, **query))

    def history_as(
        self, format: Format, *, smooth: bool = False, since: Time = None, until: Time = None
    ) -> str:
        """The `history` as the text of a file, with the same `smooth`, `since` and `until`.

        `format` is "csv", or under wgs84 "geojson" or "gpx".

        >>> len(tank.history_as("csv").splitlines())
        2
        """
        return self._run(self._server.history_as(self.id, format, since, until, smooth))

    def export(self) -> dict[str, Any]:
        """All of it as plain JSON, for `Client.import_session` or `prokf.Session.from_export`.

        >>> tank.export()["spec"]["motion"]["type"]
        'random_walk'
        """
        return self._run(self._server.export(self.id))

    def delete(self) -> None:
        """Remove the session and its history.

        >>> tank.delete()
        """
        self._run(self._server.delete(self.id))
