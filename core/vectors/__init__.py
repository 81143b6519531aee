"""The portable vector layer that every CPU kernel is written in."""
