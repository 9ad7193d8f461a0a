"""Conditioning and fitting. Knows nothing of files, nor which kind of prior it has."""
