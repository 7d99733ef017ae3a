from hypothesis import strategies as st

PIECES = [
    b'"',
    b",",
    b";",
    b"\n",
    b"-",
    b".",
    b":",
    b"e999",
    b"9" * 40,
    b"9" * 5000,
    b"NaN",
    b"{",
    b"[",
]
PIECES += [b"\xff\xff\xff\xff", b"\0\0\0\0", b"\\ud800", b"null", b"2026-13-45"]


def damage(content, data):
    """With a few stretches replaced, and perhaps cut off."""
    content = bytearray(content if isinstance(content, bytes) else content.encode())
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        piece = data.draw(st.sampled_from(PIECES) | st.binary(max_size=4))
        content[at : at + data.draw(st.sampled_from([0, 1, len(piece), 10**6]))] = piece
    return bytes(content)
