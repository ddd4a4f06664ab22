"""A model for each stratum. A row's last column is the code of its stratum."""

from hashlib import blake2b


def code_of(key: str) -> float:
    """A hash that a float holds exactly, so that every replica gives a stratum the same code."""
    digest = blake2b(key.encode(errors="surrogatepass"), digest_size=6).digest()
    return float(int.from_bytes(digest))
