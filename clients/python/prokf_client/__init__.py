"""The Python SDK of prokf."""

from prokf_client._async import AsyncClient, AsyncSession
from prokf_client._errors import (
    APIError,
    AuthError,
    BusyError,
    ConflictError,
    ConnectionFailed,
    InvalidError,
    NotFoundError,
    ProkfError,
    StreamEnded,
    TooLateError,
    UnavailableError,
)
from prokf_client._results import (
    Calibrated,
    Columns,
    Deleted,
    Estimate,
    Event,
    Fit,
    Gap,
    Geo,
    Happening,
    Health,
    PartialEstimate,
    Presence,
    SensorHealth,
    SessionInfo,
)
from prokf_client._stream import AsyncStream
from prokf_client._sync import Client, Session
from prokf_client._sync_stream import Stream

__all__ = [
    "APIError",
    "AsyncClient",
    "AsyncSession",
    "AsyncStream",
    "AuthError",
    "BusyError",
    "Calibrated",
    "Client",
    "Columns",
    "ConflictError",
    "ConnectionFailed",
    "Deleted",
    "Estimate",
    "Event",
    "Fit",
    "Gap",
    "Geo",
    "Happening",
    "Health",
    "InvalidError",
    "NotFoundError",
    "PartialEstimate",
    "Presence",
    "ProkfError",
    "SensorHealth",
    "Session",
    "SessionInfo",
    "Stream",
    "StreamEnded",
    "TooLateError",
    "UnavailableError",
]
