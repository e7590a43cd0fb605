"""Carries out the planned steps against the bucket."""
