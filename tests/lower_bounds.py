"""For `make lower-bounds`: prints the oldest of each dependency, and the test tools."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["kafka"] + extras["mqtt"]:
    print(requirement.replace(">=", "=="))
for tool in extras["dev"]:
    if not re.match(r"(jax|prokf)\b", tool):
        print(tool)
