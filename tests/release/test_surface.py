from pathlib import Path

from tests.release.surface import surface


def test_all_that_any_release_had_is_still_there():
    files = list(Path(__file__).parent.glob("*.txt"))
    released = {line for file in files for line in file.read_text("utf-8").splitlines()}
    assert len(released) > 500
    assert sorted(released - surface()) == []
