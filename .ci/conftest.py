"""Fixtures for the checks that need tools other than Rust."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

BINARY = os.environ.get("HCRAN", str(Path(__file__).parent.parent / "target/debug/hcran"))


class Hcran:
    """The binary, run in the current folder."""

    def __init__(self):
        self.binary, self.started = BINARY, []

    def __call__(self, words):
        done = subprocess.run([BINARY, *words.split(), "--json"], capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def refusal(self, words):
        done = subprocess.run([BINARY, *words.split()], capture_output=True, text=True, timeout=60)
        assert done.returncode == 2, done.stdout + done.stderr
        return done.stderr

    def start(self, words):
        self.started.append(subprocess.Popen([BINARY, *words.split()], stdout=subprocess.PIPE, text=True))
        return self.started[-1]


@pytest.fixture
def hcran(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tool = Hcran()
    yield tool
    for process in tool.started:
        process.kill()
        process.wait()


@pytest.fixture(scope="session")
def project():
    return Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def generated(project, tmp_path_factory):
    """A folder with the Python code of the .proto files."""
    folder, protos = tmp_path_factory.mktemp("generated"), project / "proto/proto"
    outputs = [f"--python_out={folder}", f"--grpc_python_out={folder}", f"--descriptor_set_out={folder}/all.pb"]
    files = sorted(protos.rglob("*.proto"))
    subprocess.run(
        [sys.executable, "-m", "grpc_tools.protoc", f"-I{protos}", *outputs, "--include_imports", *files], check=True
    )
    (folder / "hcran/__init__.py").touch()
    return folder
