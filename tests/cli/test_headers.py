"""Every command that a config's header gives runs as it stands."""

import re
import shutil
from pathlib import Path

import pytest

CONFIGS = Path(__file__).parents[2] / "configs"
COMMAND = re.compile(r"^#   nisme (.+?)(?:  .*)?$", re.MULTILINE)


def commands_of(path):
    return COMMAND.findall(Path(path).read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", [p.name for p in sorted(CONFIGS.glob("*.toml")) if commands_of(p)])
def test_shipped_configs(nisme, name):
    shutil.copytree(CONFIGS, "configs")
    printed = [nisme(command).out for command in commands_of(CONFIGS / name)]
    assert re.search(r"^\w+ .* attacked", printed[-1], re.MULTILINE), printed[-1]


def test_the_starter(nisme, monkeypatch):
    nisme("init project")
    monkeypatch.chdir("project")
    for command in commands_of("config.toml"):
        nisme(command)
    assert Path("tuned.toml").exists() and Path("results/report.html").exists()
