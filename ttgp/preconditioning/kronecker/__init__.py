"""Whitening by one basis per axis."""
