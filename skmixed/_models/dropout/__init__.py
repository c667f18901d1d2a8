"""Doubly robust estimates under dropout."""
