"""Thin blocks over the library, installed as nfrx.blocks."""
