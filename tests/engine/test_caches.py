from prokf.engine.cache import TrackCache
from prokf.engine.compiler import Compiler
from prokf.kernels.loop import compile_step
from prokf.kernels.model import build_model
from prokf.limits import Limits
from prokf.tracks.state.config import Config
from prokf.tracks.state.track import Track
from tests.specs import cruise, walk


async def test_the_least_recent_kernel_is_dropped():
    compiler = Compiler(Limits(compiled_models=2), compile_step)
    configs = [Config(build_model(spec), Limits()) for spec in (walk(), walk("pro"), cruise())]
    for index in (0, 1, 0, 2):
        await compiler.prepare(configs[index])
    assert list(map(compiler.is_ready, configs)) == [True, False, True]
    compiler.close()


def test_cached_sessions_and_their_models_are_bounded_in_bytes():
    cache = TrackCache(Limits(cache_bytes=100_000))

    def track(spec):
        return Track.new(cache.share(spec))

    shared = track(walk())
    for number in range(1000):
        cache.put(f"shared-{number}", shared)
    assert 100 < sum(bool(cache.get(f"shared-{number}")) for number in range(1000)) < 170
    for number in range(50):
        cache.put(f"own-{number}", track(walk(history=number)))
    assert 5 < sum(bool(cache.get(f"own-{number}")) for number in range(50)) < 13
    assert cache.get("own-49")
