"""Print, as pip's requirements, the lowest version of each dependency that pyproject.toml allows."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
del extras["dev"]  # linters and builders, which neither the package nor its tests import

for requirement in [*project["dependencies"], *(line for extra in extras.values() for line in extra)]:
    if requirement.startswith(project["name"] + "["):
        continue
    floor = re.fullmatch(r"([\w.-]+(?:\[.*\])?) *[>~=]= *([\d.]+)[^;]*(;.*)?", requirement)
    if floor is None:
        sys.exit(f"{requirement} needs a lowest version in pyproject.toml, written first: name>=1.2")
    print(f"{floor[1]}=={floor[2]}{floor[3] or ''}")
