"""Files with a few bytes spoilt."""


def damaged(data, rng):
    """The bytes with one to three short runs deleted, replaced or inserted, or the end cut off."""
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) + 1)
        words = [b"9" * 12, b"-1", b"nan", b"\n", b"\xff" * 4, b"1e999", b'"']
        patch = [b"", rng.bytes(1), words[rng.integers(len(words))]][rng.integers(3)]
        data[at : at + rng.choice([0, 1, 4, 10**6], p=[0.3, 0.4, 0.2, 0.1])] = patch
    return bytes(data)
