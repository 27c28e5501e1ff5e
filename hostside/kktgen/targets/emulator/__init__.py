"""Boards that are not there: the built-in emulator and QEMU."""
