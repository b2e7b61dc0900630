"""A session in this process, with estimates read by attribute."""

from types import SimpleNamespace

from prokf.kernels.loop import compile_step
from prokf.kernels.model import build_model
from prokf.tracks.offline.session import LocalSession


class Track(LocalSession):
    def __init__(self, spec, builder=compile_step):
        super().__init__(spec, builder=builder)
        self.model = build_model(spec)

    def observe_many(self, bodies):
        return [SimpleNamespace(**estimate) for estimate in self.change("observations", bodies)]

    def observe(self, y, t, **more):
        body = {"y": list(map(float, y)), "t": float(t), **more}
        return SimpleNamespace(**self.change("observations", body))

    def predict(self, dt=None, **more):
        return SimpleNamespace(**self.change("predict", {"dt": dt, **more}))

    def history(self, smooth=False):
        return [SimpleNamespace(**estimate) for estimate in super().history(smooth)]
