import inspect
import os

import pytest

from switchd import InputError
from switchd.cli.commands.serve import add_options, command
from switchd.daemon.settings import Settings
from switchd.daemon.settings.loading import load_settings


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(file="", env=None, warn=pytest.fail, encoding="utf-8", **flags):
        monkeypatch.setattr(os, "environ", env or {})
        (tmp_path / "port.toml").write_text(file, encoding)
        return load_settings({"config": tmp_path / "port.toml", **flags}, warn)

    return load


def test_a_flag_beats_the_environment_which_beats_the_file(load):
    env = {"SWITCHD_RATE": "2", "SWITCHD_CAPACITY": "2", "SWITCHD_NAME": ""}
    settings = load('rate = 1\ncapacity = 1\nname = "a"\nmqtt-port = 1', env, rate=3)
    assert (settings.rate, settings.capacity, settings.name, settings.mqtt_port) == (3, 2, "a", 1)


def test_lists_and_rules_come_from_the_environment_too(load):
    rules = '[{"topic": "a/#", "weight": 2, "deadline": 3}]'
    settings = load(env={"SWITCHD_MQTT_INPUT": "a/+,b c", "SWITCHD_MQTT_RULES": rules})
    assert (settings.mqtt_input, settings.mqtt_rules[0].topic) == (["a/+", "b", "c"], "a/#")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_on_windows(load, encoding):
    assert load('name = "Tür"\r\nRate = 5\r\n', encoding=encoding).name == "Tür"


def test_paths_in_a_file_are_relative_to_it(load, tmp_path):
    (tmp_path / "secret").write_text("abc\n")
    assert load('token_file = "secret"').token.get_secret_value() == "abc"
    assert load('token_file = "secret"', token="xyz").token.get_secret_value() == "xyz"


RULE = '[[mqtt_rules]]\ntopic = "a"\n'


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"file": "capcity = 5"}, "port.toml: unknown key 'capcity'; did you mean 'capacity'"),
        ({"file": "rate = true"}, "port.toml: rate: must be a number"),
        ({"file": "rate = "}, "not valid TOML"),
        ({"file": "# é", "encoding": "cp1252"}, "line 1: not utf-8"),
        (
            {"file": RULE + "wieght = 1"},
            r"mqtt_rules\[0\]: unknown key 'wieght'; did you mean 'weight'",
        ),
        ({"file": RULE + "weight = 1"}, "exactly one of deadline"),
        ({"env": {"SWITCHD_RATE": "nan"}}, "SWITCHD_RATE: input should be a finite"),
        ({"name": "a/b"}, "--name: a port's name"),
        ({"mqtt_input": ["a/#/b"]}, "topic filter"),
        ({"mqtt": "tcp://me:hunter2@host"}, "--mqtt: must be embedded, off, mqtt://"),
        ({"token": ""}, "the token must be"),
    ],
)
def test_a_bad_setting_is_named_with_its_source(load, given, message):
    with pytest.raises(InputError, match=message) as error:
        load(**given)
    assert "hunter2" not in str(error.value)


def test_a_misspelt_variable_draws_a_warning(load):
    warnings = []
    load(env={"SWITCHD_RAET": "5"}, warn=warnings.append)
    assert warnings == ["SWITCHD_RAET is ignored: unknown setting 'raet'; did you mean 'rate'?"]


def test_the_flags_are_the_settings_with_the_same_defaults():
    add_options()
    flags = {k: p.default for k, p in inspect.signature(command).parameters.items()}
    defaults = Settings().model_dump() | {"seed": None, "mqtt": Settings().mqtt.get_secret_value()}
    del flags["context"], flags["config"], flags["check"]
    del defaults["mqtt_rules"], defaults["helper_key"]
    assert flags == {key: None if value == [] else value for key, value in defaults.items()}


@pytest.mark.parametrize("key", ["helper", "zzz"])
def test_the_helpers_key_is_never_suggested(load, key):
    with pytest.raises(InputError, match="unknown key") as error:
        load(file=f"{key} = 1")
    assert "helper_key" not in str(error.value)


def test_the_helpers_key_is_not_suggested_for_a_variable(load):
    warnings = []
    load(env={"SWITCHD_HELPER": "1"}, warn=warnings.append)
    assert len(warnings) == 1 and "helper_key" not in warnings[0]
