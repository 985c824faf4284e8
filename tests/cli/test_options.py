"""What is typed on the command line reaches the public function, under the same name."""

import inspect
from unittest.mock import ANY

import pytest
import typer

import gpuens
from gpuens.cli.main import app

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (
            "fetch f --site 1,2 --site 3 --season 3-6 --skip cdec",
            {"sites": ["1", "2", "3"], "states": (), "season": (3, 6), "skip": ["cdec"]},
        ),
        (
            "climate f --observed o --box 1,2,3,4 --png p --json",
            {"observed": "o", "box": (1, 2, 3, 4), "size": None},
        ),
        ("hindcast j -o a --year-block 3", {"job": "j", "output": "a", "year_block": 3}),
        ("forecast j --year 2020 --json", {"year": 2020, "output": None}),
        ("guidance j -o g --issue 01-15 --png p", {"issue": "01-15", "output": ANY, "png": ANY}),
        (
            "verify a --by site,year --site a,b --years 2001-2002 --levels 0.5 --scores nse",
            {"by": ["site", "year"], "sites": ["a,b"], "years": [2001, 2002], "levels": (0.5,)},
        ),
        ("compare a b --csv", {"forecasts": ["a", "b"], "job": None, "sites": None}),
        ("compare j a --methods ols", {"job": "j", "forecasts": ["a"], "methods": ["ols"]}),
        ("report a -o r.html --issues 01-01,04-01", {"issues": ["01-01", "04-01"]}),
        ("export a -o x.csv --format rodeo --shuffle", {"format": "rodeo", "shuffle": True}),
        ("traces j -o a --months 12 --dry-run", {"months": 12, "dry_run": True}),
        ("diagnose-hmm o --years 1906-1907 --png p", {"years": [1906, 1907], "states": (2, 3)}),
        ("serve --root r --max-queue 2", {"host": "127.0.0.1", "max_queue": 2}),
        ("submit j --no-follow --json", {"url": "http://127.0.0.1:8000", "follow": False}),
    ],
)
def test_options_become_the_functions_keywords(run, monkeypatch, command, expected):
    name = command.split()[0].replace("-", "_")
    signature, received = inspect.signature(getattr(gpuens, name)), {}

    def stand_in(**keywords):
        received.update(signature.bind(**keywords).arguments)
        raise gpuens.InputError("It was called.")

    monkeypatch.setattr(gpuens, name, stand_in)
    monkeypatch.delenv("GPUENS_URL", raising=False)
    assert run(*command.split()) == (2, "", "error: It was called.\n")
    assert {key: received[key] for key in expected} == expected


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_and_its_function_have_the_same_defaults(name):
    function = getattr(gpuens, name.replace("-", "_"), lambda: None)  # some commands have none
    defaults = {key: p.default for key, p in inspect.signature(function).parameters.items()}
    for option in COMMANDS[name].params:
        if option.default is not None and type(defaults.get(option.name)) in (int, str, bool):
            assert option.default == defaults[option.name], option.name


def test_every_option_has_help_and_no_summary_is_cut_short(run):
    for name, command in COMMANDS.items():
        assert [p.name for p in command.params if not (p.help or "").endswith(".")] == [], name
    assert "..." not in run("--help")[1].partition("Commands:")[2]
