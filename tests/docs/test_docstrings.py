"""Every public name has a docstring that names its parameters, and its examples run."""

import doctest
import inspect
import re
import sys

import pytest
from matplotlib import pyplot

import prokf
import prokf.filters
import prokf_client

PUBLIC = {
    f"{package.__name__}.{name}": value
    for package in (prokf, prokf.filters, prokf_client)
    for name in package.__all__
    if inspect.isfunction(value := getattr(package, name)) or inspect.isclass(value)
}
METHODS = {
    f"{name}.{method}": (kind, function)
    for name, kind in PUBLIC.items()
    if name.endswith(("Client", "Session", "Stream"))
    for method, function in inspect.getmembers(kind, inspect.isroutine)
    if not method.startswith("_")
}
# A method's example carries on from that of its class.
CHAINS = {name: (value,) for name, value in PUBLIC.items()} | METHODS


def test_every_public_name_is_described():
    for name, (*_, value) in CHAINS.items():
        assert value.__doc__ and not value.__doc__.startswith(f"{value.__name__}("), name
        if inspect.isroutine(value) and "Async" not in name:
            words = set(re.findall(r"\w+", value.__doc__.split(">>>")[0]))
            assert set(inspect.signature(value).parameters) - {"self"} <= words, name
        if inspect.isfunction(value) and name in PUBLIC:
            assert ">>>" in value.__doc__, name


@pytest.mark.parametrize("path", [n for n, c in CHAINS.items() if ">>>" in (c[-1].__doc__ or "")])
def test_its_example_runs(path, server, client, tmp_path, monkeypatch):
    monkeypatch.setenv("PROKF_URL", server.url)
    monkeypatch.chdir(tmp_path)
    client.delete_sessions("tank-")
    names = dict(vars(sys.modules[CHAINS[path][0].__module__]))
    text = "\n\n".join(map(inspect.getdoc, CHAINS[path]))
    examples = doctest.DocTestParser().get_doctest(text, names, path, None, 0)
    results = doctest.DocTestRunner(verbose=False).run(examples)
    pyplot.close("all")
    assert results.attempted and not results.failed
