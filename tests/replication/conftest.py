import json

import pytest

from tsm_jax.cli.app import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", {})

    def command(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main(["replicate", *map(str, arguments)])
        captured = capsys.readouterr()
        assert stop.value.code == code, captured.err
        return json.loads(captured.out) if "--json" in arguments and code < 2 else captured

    return command
