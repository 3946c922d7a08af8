"""Files with a few bytes spoilt."""


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at, words = (
            rng.integers(len(data) + 1),
            [b"9" * 12, b"-1", b"nan", b"\n", b"\xff" * 4, b"1e999", b'"'],
        )
        patch = [b"", rng.bytes(1), words[rng.integers(len(words))]][rng.integers(3)]
        data[at : at + rng.choice([0, 1, 4, 10**6], p=[0.3, 0.4, 0.2, 0.1])] = patch
    return bytes(data)
