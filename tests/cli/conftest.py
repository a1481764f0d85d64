import sys

import pytest

from jaxctmc import cli


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    def run(*words):
        monkeypatch.setattr(
            sys,
            "argv",
            [
                "jaxctmc",
                *(
                    part
                    for word in words
                    for part in (word.split() if isinstance(word, str) else [str(word)])
                ),
            ],
        )
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run
