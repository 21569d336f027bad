from tests.compiling import c_compiler, sanitisers  # noqa: F401
