"""Strict models of the peripherals that the ports use, for the built-in emulator."""

from kktgen.targets.emulator.chips.base import Chip, ChipError
from kktgen.targets.emulator.chips.models import make_chip

__all__ = ["Chip", "ChipError", "make_chip"]
