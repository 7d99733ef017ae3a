import os
import py_compile
import sys
from hashlib import sha256

import pytest

from switchd import InputError, create_scheduler
from switchd.schedulers.registry import plug_in_digests

RULE = """
class Rule:
    def value(self):
        {}
        return VALUE

    def choose(self, buffer):
        return buffer.earliest()
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return f"{folder / 'rule.py'}:Rule"


@pytest.mark.parametrize(
    ("statement", "file", "others"),
    [
        ("from helper import VALUE", "helper.py", {}),
        ("import helper as h; VALUE = h.VALUE", "helper.py", {}),
        ("from .helper import VALUE", "helper.py", {}),
        ("from . import helper; VALUE = helper.VALUE", "helper.py", {}),
        ("from first import VALUE", "second.py", {"first.py": "import rule\nfrom second import *"}),
        ("import lib.deep.x; VALUE = lib.deep.x.VALUE", "lib/deep/x.py", {}),
        ("from lib import x; VALUE = x.VALUE", "lib/x.py", {"lib/__init__.py": ""}),
        ("from lib import VALUE", "lib/x.py", {"lib/__init__.py": "from .x import VALUE"}),
    ],
)
def test_an_edit_to_a_neighbour_shows_in_the_rule_and_its_digests(
    statement, file, others, tmp_path, monkeypatch
):
    spec = write(tmp_path, {"rule.py": RULE.format(statement), file: "VALUE = 1", **others})
    monkeypatch.syspath_prepend(tmp_path)
    os.utime(tmp_path / file, (1, 1))
    py_compile.compile(tmp_path / file)
    before = plug_in_digests("rule.py:Rule", tmp_path)
    assert create_scheduler(spec).value() == 1
    write(tmp_path, {file: "VALUE = 2"})
    os.utime(tmp_path / file, (1, 1))  # The same size and time: Python would trust its bytecode.
    assert create_scheduler(spec).value() == 2
    assert plug_in_digests("rule.py:Rule", tmp_path) != before


def test_two_plug_ins_keep_their_own_neighbours(tmp_path):
    rule = RULE.format("from helper import VALUE")
    specs = [write(tmp_path / n, {"rule.py": rule, "helper.py": f"VALUE = {n}"}) for n in "12"]
    assert [rule.value() for rule in [*map(create_scheduler, specs)]] == [1, 2]
    assert "helper" not in sys.modules


def test_libraries_are_not_hidden_and_not_digested(tmp_path):
    rule = RULE.format("import math, numpy, switchd; VALUE = math.pi == numpy.pi")
    others = {"math.py": "1/0", "switchd.py": "1/0", "numpy/notes.txt": "", "unused.py": ""}
    assert create_scheduler(write(tmp_path, {"rule.py": rule, **others})).value() is True
    digest = sha256((tmp_path / "rule.py").read_bytes()).hexdigest()
    assert plug_in_digests("guarded:inner=rule.py:Rule", tmp_path) == [digest]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"rule.py": "\nimport absent"}, r"No module named 'absent' \(.*rule.py, line 2\)"),
        ({"rule.py": "\n\ndef f(:"}, r"SyntaxError: .* \(.*rule.py, line 3\)"),
        ({"rule.py": "import helper", "helper.py": "\n1/0"}, r"zero \(.*helper.py, line 2\)"),
        ({"rule.py": "import helper", "helper.py": "\n)"}, r"helper.py, line 2\)"),
        ({"rule.py": "import json\njson.loads('')"}, r"rule.py, line 2\)"),
        (
            {"rule.py": "class Rule:\n def choose(s, b): pass\n def __init__(s): {}[0]"},
            r"KeyError\(0\) \(.*rule.py, line 3\)",
        ),
    ],
)
def test_a_load_error_gives_the_file_and_line(files, message, tmp_path):
    with pytest.raises(InputError, match=message):
        create_scheduler(write(tmp_path, files))
