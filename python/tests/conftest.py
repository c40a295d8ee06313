"""The tests run on the installed package, and hold it against the command that cargo built."""

import json
import os
import subprocess
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[2]
BINARY = os.environ.get("HCRAN", str(PROJECT / "target/debug/hcran"))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def project():
    return PROJECT


@pytest.fixture
def command():
    """Runs the command with keywords as its flags. With no `text`, it returns the JSON."""

    def run(words, text=False, **keywords):
        flags = []
        for key, value in keywords.items():
            if key == "set":
                flags += [f"--set={key}={value}" for key, value in value.items()]
            else:
                flags.append(f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}"))
        done = subprocess.run(
            [BINARY, *words.split(), *flags, *["--json"] * (not text)], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout if text else json.loads(done.stdout)

    return run
