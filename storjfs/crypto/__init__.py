"""Grants, keys, ciphers, signatures and erasure coding. No I/O."""
