from importlib.util import find_spec

__version__ = "0.3.0"


def is_compiled() -> bool:
    """Whether this installation has the hot modules compiled, or is all plain Python."""
    return find_spec("switchd._hot__mypyc") is not None
