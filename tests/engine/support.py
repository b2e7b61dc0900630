"""A session in this process, with its log in a list, for tests of what the engine computes."""

from types import SimpleNamespace

from prokf.kernels.loop import compile_step
from prokf.kernels.model import build_model
from prokf.kernels.smoother import compile_smoother
from prokf.limits import Limits
from prokf.record import Kind
from prokf.tracks import queries
from prokf.tracks.draft import Draft, Past
from prokf.tracks.estimates import describe
from prokf.tracks.offline import kernel_for
from prokf.tracks.stepping import run_alone


class Track:
    def __init__(self, spec, builder=compile_step):
        self.model = build_model(spec)
        self.kernel = kernel_for(builder, self.model.shape)
        self.log = [Draft(self.model, None, Limits()).commit("")[0].entries]

    def apply(self, kind, bodies):
        draft = Draft(self.model, self.log[-1], Limits(), Past(self.log, b"", is_whole=True))
        results = run_alone(draft.take([(kind, body) for body in bodies]), self.kernel)
        commit, added = draft.commit("")
        self.log = [*self.log, *added][-commit.keep :]
        return [SimpleNamespace(**describe("", result)) for result in results]

    def observe_many(self, bodies):
        return self.apply(Kind.OBSERVE, bodies)

    def observe(self, y, t, **more):
        return self.observe_many([{"y": list(map(float, y)), "t": float(t), **more}])[0]

    def predict(self, dt=None, **more):
        return self.apply(Kind.PREDICT_TO, [{"dt": dt, **more}])[0]

    def history(self, smooth=False):
        smoother = kernel_for(compile_smoother, self.model.shape) if smooth else None
        page = queries.history("", self.model, self.kernel, smoother, self.log, 0, 10**6, True)
        return [SimpleNamespace(**estimate) for estimate in page["estimates"]]
