from prokf.engine.cache import SessionCache
from prokf.engine.compiler import Compiler
from prokf.kernels.loop import compile_step
from prokf.kernels.model import build_model
from prokf.limits import Limits
from tests.specs import cruise, walk


async def test_the_least_recent_kernel_is_dropped():
    compiler = Compiler(Limits(compiled_models=2))
    shapes = [build_model(spec).shape for spec in (walk(), walk("pro"), cruise())]
    for index in (0, 1, 0, 2):
        await compiler.get(compile_step, shapes[index])
    assert [bool(compiler.ready(compile_step, shape)) for shape in shapes] == [True, False, True]
    compiler.close()


def test_cached_sessions_and_their_models_are_bounded_in_bytes():
    cache, shared = SessionCache(100_000), build_model(walk())
    for number in range(1000):
        cache.put(f"shared-{number}", shared, bytes(300))
    assert 100 < sum(bool(cache.get(f"shared-{number}")) for number in range(1000)) < 170
    for number in range(50):
        cache.put(f"own-{number}", build_model(walk(history=number)), bytes(300))
    assert 5 < sum(bool(cache.get(f"own-{number}")) for number in range(50)) < 13
    assert cache.get("own-49")
