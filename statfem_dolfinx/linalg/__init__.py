"""Distributed sparse algebra. Knows nothing of finite elements."""
