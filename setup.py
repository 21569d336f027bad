"""Find the packages in the three folders that install as one. The rest is in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import find_namespace_packages, setup

FOLDERS = {"ddmpc": "ddmpc", "ddmpc.controllers": "controllers", "ddmpc.envs": "envs"}

# ddmpc/controllers and ddmpc/envs are links, which a checkout on Windows may turn into text files,
# so a build must not rely on them, nor ship them.
packages = set(FOLDERS) | {
    f"{package}.{inner}"
    for package, folder in FOLDERS.items()
    for inner in find_namespace_packages(folder)
}

# For FOLDERS, an editable install uses an import hook, which editors and type checkers do not run.
# Where links work it puts .editable/ on the path instead, which holds only a link to ddmpc/.
linked = "editable_wheel" in sys.argv and Path(".editable/ddmpc/envs").is_dir()

setup(
    packages=sorted(packages),
    package_dir={"": ".editable"} if linked else FOLDERS,
    package_data={"": ["*"]},
    exclude_package_data={"ddmpc": ["controllers", "envs"]},
)
