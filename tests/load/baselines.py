"""The baselines: an empty FastAPI route, and the service that one would write instead."""

import json
import os
import time

import numpy as np
from fastapi import FastAPI
from filterpy.kalman import KalmanFilter
from pydantic import BaseModel
from redis.asyncio import Redis

app = FastAPI()
redis = Redis.from_url(os.environ["BASELINE_REDIS"])
H, R = np.eye(2, 4), 9 * np.eye(2)


@app.post("/empty/{session}")
async def empty():
    return {}


class Observation(BaseModel):
    y: list[float]


class Estimate(BaseModel):
    t: float
    mean: list[float]
    cov: list[list[float]]


@app.post("/diy/{session}")
async def diy(session: str, observation: Observation) -> Estimate:
    now, kf = time.time(), KalmanFilter(4, 2)
    stored = await redis.get(f"diy:{session}")
    state = json.loads(stored) if stored else {"t": now, "mean": [0.0] * 4, "cov": np.eye(4)}
    dt = now - state["t"]
    a, b, c = 0.1 * dt**3 / 3, 0.1 * dt**2 / 2, 0.1 * dt
    kf.x, kf.P, kf.H, kf.R = np.array(state["mean"]), np.array(state["cov"]), H, R
    kf.F[0, 2] = kf.F[1, 3] = dt
    kf.Q = np.array([[a, 0, b, 0], [0, a, 0, b], [b, 0, c, 0], [0, b, 0, c]])
    kf.predict()
    kf.update(np.array(observation.y))
    state = {"t": now, "mean": kf.x.tolist(), "cov": kf.P.tolist()}
    await redis.set(f"diy:{session}", json.dumps(state))
    return Estimate(**state)
