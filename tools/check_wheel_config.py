"""Have cibuildwheel read its configuration for each system, as far as it can without building.

``--print-build-identifiers`` is not enough: the environment is only evaluated during a build.
"""

import sys
from pathlib import Path

from cibuildwheel.options import CommandLineArguments, Options

WHEELS = {
    "linux": ["cp311-manylinux_x86_64", "cp314-manylinux_aarch64"],
    "macos": ["cp311-macosx_x86_64", "cp314-macosx_arm64"],
    "windows": ["cp311-win_amd64", "cp314-win_amd64"],
}


def check(project: Path) -> None:
    arguments = CommandLineArguments.defaults()
    arguments.package_dir = project
    for system, identifiers in WHEELS.items():
        options = Options(system, arguments, env={})
        options.check_for_invalid_configuration(identifiers)
        for identifier in identifiers:
            if not options.globals.build_selector(identifier):
                sys.exit(f"{identifier} would not be built.")
            # Commands in the settings are parsed, but not run: they belong to another system.
            environment = options.build_options(identifier).environment
            environment.as_dictionary({}, executor=lambda command, variables: "")
            print(f"{identifier}: accepted")


if __name__ == "__main__":
    check(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
