"""Boards, compilers, and the PlatformIO project that turns a solver into firmware."""

from kktgen.deploy.board import Board
from kktgen.deploy.catalogue import all_boards, find_board
from kktgen.deploy.firmware import Firmware, build_firmware

__all__ = ["Board", "Firmware", "all_boards", "build_firmware", "find_board"]
