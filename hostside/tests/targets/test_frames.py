"""Both ends' framing: the Python parser by its properties, and the firmware's under a fuzzer."""

import random
import re
import subprocess
import zlib
from pathlib import Path

import pytest
from support import require_tool
from support.toy_solvers import toy_library

from kktgen.deploy.harness_sources import harness_sources
from kktgen.paths import FIRMWARE
from kktgen.targets.serial.frames import FrameParser, encode_frame

FUZZ_RUNS = 20_000


def test_a_frame_is_cobs_of_the_message_and_its_crc():
    assert zlib.crc32(b"123456789") == 0xCBF43926  # the published check value
    assert encode_frame(b"123456789") == b"\x00\x0e123456789\x26\x39\xf4\xcb\x00"
    assert encode_frame(b"\x11\x00\x00\x22")[:4] == b"\x00\x02\x11\x01"


@pytest.mark.parametrize("fill", [b"\x00", b"\x01", b"\xff", b"\x07\x00"])
def test_every_length_comes_back(fill):
    parser = FrameParser()
    for length in range(1, 780):
        message = (fill * length)[:length]
        assert parser.feed(encode_frame(message)) == [message]


def test_messages_survive_junk_between_them_and_any_split():
    rng = random.Random(1)
    messages = [rng.randbytes(rng.randint(1, 300)) for _ in range(200)]
    stream = b"".join(rng.randbytes(rng.randint(0, 30)) + encode_frame(message) for message in messages)
    parser, found, at = FrameParser(), [], 0
    while at < len(stream):
        size = rng.choice([1, 2, 7, 500])
        found += parser.feed(stream[at : at + size])
        at += size
    assert found == messages


def test_no_flipped_lost_or_repeated_byte_gives_a_message():
    frame = encode_frame(b"\x01\x82\x00\x00\x00\x07 an answer \x00")
    for at in range(1, len(frame) - 1):
        head, byte, tail = frame[:at], frame[at], frame[at + 1 :]
        for middle in (b"", bytes([byte, byte]), *(bytes([byte ^ 1 << bit]) for bit in range(8))):
            assert FrameParser().feed(head + middle + tail) == []


def fuzz(folder, edit=lambda name, text: text):
    library = toy_library()
    shipped = (
        FIRMWARE / "hil/host/kkt_host.c",
        FIRMWARE / "ports/kkt_port.h",
        Path(__file__).parent / "c/fuzz_hil.c",
    )
    sources = library.sources | harness_sources(library) | {path.name: path.read_text() for path in shipped}
    for name, text in sources.items():
        (folder / name).write_text(edit(name, text))
    flags = "-std=c99 -O1 -Wall -Wextra -Werror -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all"
    units = [name for name in sources if name.endswith(".c")]
    subprocess.run([require_tool("clang"), *flags.split(), *units, "-o", "fuzz"], cwd=folder, check=True)
    command = ["./fuzz", "-seed=1", f"-runs={FUZZ_RUNS}", "-max_len=600", "-len_control=0", "-detect_leaks=0"]
    options = {"ASAN_OPTIONS": "detect_leaks=0:symbolize=0"}
    return subprocess.run(command, cwd=folder, env=options, capture_output=True, text=True, errors="replace")


def test_the_fuzzer_finds_nothing_in_the_firmware(tmp_path):
    done = fuzz(tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]
    assert re.search(rf"Done {FUZZ_RUNS} runs", done.stderr)


def test_the_fuzzer_finds_a_planted_overrun(tmp_path):
    done = fuzz(
        tmp_path, lambda _, text: text.replace("length < parser->capacity", "length <= parser->capacity")
    )
    assert "heap-buffer-overflow" in done.stderr
