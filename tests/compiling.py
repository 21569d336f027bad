"""The fixtures of the tests that build C."""

import os
import subprocess

import pytest

from ddmpc.controllers.export import build
from ddmpc.errors import MissingExtraError


def required(get):
    """CI must run these tests. Anywhere else, the lack of a compiler or a network skips them."""
    try:
        return get()
    except MissingExtraError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def c_compiler():
    return required(build.compiler)


@pytest.fixture(scope="session")
def sanitisers(c_compiler, tmp_path_factory):
    """The compiler's flags for them, or none if it has none."""
    flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    command, folder = [*c_compiler, *flags, "-xc", "-"], tmp_path_factory.mktemp("probe")
    probe = subprocess.run(command, cwd=folder, input=b"int main(void) {}", capture_output=True)
    assert not (probe.returncode and os.environ.get("CI")), probe.stderr
    return [] if probe.returncode else flags
