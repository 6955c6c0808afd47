"""A pytest plugin that picks the tests for the guest.

Starting a router takes an emulator a quarter of a minute, so those of the forwarder's tests that start
one of their own are left out. So are those of weights, which send thousands of packets, and most of
test_kernel.py, to keep CI short.
"""

PATHS = [
    "tests/debian/guest",
    *(f"tests/dsdn_router/test_{name}.py" for name in ("forwarding", "ebpf", "errors", "kernel")),
]
# What leans most on how a kernel behaves.
OF_THE_KERNEL = ("resolves_through", "two_default_routes", "follows_the_igp", "blackhole")


def pytest_collection_modifyitems(items):
    items[:] = filter(_is_wanted, items)


def _is_wanted(item):
    if item.path.parent.name == "guest":
        return True
    if item.path.name == "test_kernel.py":
        return any(words in item.name for words in OF_THE_KERNEL)
    return "tmp_path" not in item.fixturenames and "[memory" not in item.name and "weight" not in item.name
