import json

import pytest

import simulator
from simulator.cli import main


@pytest.fixture(scope="session")
def run_file(tmp_path_factory):
    """The path of a run of a scenario with overrides. Each is made once."""
    folder, made = tmp_path_factory.mktemp("attacked"), {}

    def make(scenario, overrides=None):
        key = repr((scenario, overrides))
        if key not in made:
            settings = {"run.measure_steps": 0, **(overrides or {})}
            with simulator.run(scenario, folder / f"{len(made)}.h5", overrides=settings) as run:
                made[key] = run.path
        return made[key]

    return make


@pytest.fixture
def command(capsys):
    """Run `dpopf`. Gives the exit code, the output (parsed under --json) and the errors."""

    def call(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return code, json.loads(out) if out and "--json" in arguments else out, err

    return call
